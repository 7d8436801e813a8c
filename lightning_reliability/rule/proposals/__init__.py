"""Each source of a call and a score. A source only proposes, and `proof.py` decides."""
