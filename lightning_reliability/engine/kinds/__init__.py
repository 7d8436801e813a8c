"""The kinds of input, one class each: tensors, padded sequences, text, images and graphs."""
