"""Detectors, in the monitor, in `evaluate` and in the functions."""

import math
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.nn.functional import pad
from torch.utils.data import DataLoader

import lightning_reliability as lr
from detecting import BOXES, LABELS, Detector, Task, batches, scenes
from known import assert_calibrated, log10_tail
from lightning_reliability.report import latest
from training import KEY, trainer

UNIT = lr.Gaussian(1.0)
FEW = {"num_inputs": 4, "budget": 4000}


def validated(module, data, noise=UNIT, **options):
    watcher = lr.ReliabilityMonitor(noise, **{**FEW, **options})
    return trainer(watcher).validate(module, data, verbose=False)[0], watcher


@pytest.mark.parametrize(
    ("net", "score", "truth"),
    [
        (Detector((4.0, 4.0, -19.0)), None, log10_tail(4) + math.log10(2)),
        (Detector((4.0, 19.0, -19.0)), lr.MissedObject(0.7311), log10_tail(3)),
        # A shift of a third of the width leaves an IoU of a half.
        (Detector((19.0, -19.0, -19.0), 1 / 3), None, log10_tail(4) + math.log10(2)),
        (Detector((19.0, -2.5, -19.0)), lr.PhantomObject(), log10_tail(2.5)),
    ],
)
def test_known_probabilities(net, score, truth):
    x = torch.zeros(30, 3, 10, 10)
    estimator = lr.Auto(max_calls=700)
    result = lr.failure_probability(net, x, noise=UNIT, score=score, estimator=estimator)
    assert_calibrated(result, truth)


@pytest.mark.parametrize("options", [{}, {"reference": "prediction"}, {"forward": "net"}])
def test_lists_of_images_of_different_sizes(options):
    logged, watcher = validated(Task(), batches(), **options)
    assert logged[KEY] == pytest.approx(log10_tail(3), abs=0.15)
    assert logged["reliability/calls"] <= FEW["budget"]
    assert "is found without noise" in watcher.describe()


def test_only_labelled_objects_count_and_images_without_any_stay_out():
    rows = scenes()
    for at, (_, target) in enumerate(rows):
        objects = [slice(1, 2), slice(2, 3), slice(0)][at % 3]
        target.update(boxes=BOXES[objects], labels=LABELS[objects])
    logged, watcher = validated(Task(Detector((1.0, 3.0, -19.0))), batches(rows))
    assert logged["reliability/images_without_objects"] == 8
    assert sorted(record.index for record in watcher.history) == [0, 3, 6, 9]
    assert logged[KEY] == pytest.approx(log10_tail(3), abs=0.15)


def test_a_detector_that_finds_nothing_is_not_reliable():
    with pytest.warns(lr.ReliabilityWarning, match="in which the detector finds an object"):
        logged, _ = validated(Task(Detector((-9.0, -9.0, -9.0))), batches())
    assert logged[KEY] == 0


@pytest.mark.parametrize("softmax", [True, False])
def test_padded_tensors_with_a_mask(softmax):
    class Queries(Detector):
        def forward(self, pixel_values, pixel_mask):
            assert pixel_values.shape[2:] == pixel_mask.shape[1:]
            z = pixel_values.sum((2, 3)) / pixel_mask.sum((1, 2))[:, None].sqrt()
            logits = torch.full((len(z), 3, 4), -40.0)
            logits[..., 3] = 2 if softmax else -40
            logits[:, [0, 1, 2], LABELS] = self.levels + z + 2 * softmax
            centered = torch.cat([BOXES[:, :2] + 2, BOXES[:, 2:] - BOXES[:, :2]], 1) / 10
            return {"logits": logits, "pred_boxes": centered.expand(len(z), 3, 4)}

    def collate(rows):
        images = [pad(x, (0, 11 - x.shape[2])) for x, _ in rows]
        target = {"class_labels": LABELS[:1], "boxes": torch.tensor([[0.2, 0.2, 0.4, 0.4]])}
        pixels = torch.stack(images)
        return {"pixel_values": pixels, "pixel_mask": pixels[:, 0] != 0, "labels": [target] * 4}

    data = DataLoader(scenes(), 4, collate_fn=collate)
    result = lr.evaluate(Queries((3.0, 1.0, -19.0)), data, UNIT, progress_bar=False, **FEW)
    assert result.figures()["mean_log10_p"] == pytest.approx(log10_tail(3), abs=0.15)
    assert result.latest().boxes[0]["culprit"][0, 3] == pytest.approx(4)


def test_images_without_labels():
    data = DataLoader([x for x, _ in scenes()], 4, collate_fn=list)
    result = lr.evaluate(Detector(), data, UNIT, progress_bar=False, **FEW)
    assert result.figures()["mean_log10_p"] == pytest.approx(log10_tail(3), abs=0.15)


def test_the_report_marks_the_lost_object_and_the_file_keeps_it():
    _, watcher = validated(Task(Detector((9.0, 3.0, -19.0))), batches(), save_counterexamples=True)
    (stored,) = latest.load(str(next(Path().rglob("*_counterexamples.pt"))), 10).values()
    for boxes in stored.boxes:
        assert boxes["culprit"].tolist() == [[*BOXES[1].tolist(), 2]]
        assert (len(boxes["before"]), len(boxes["after"])) == (2, 1)
    page = Path(watcher.report("report.html", ["none", "car", "person"])).read_text("utf-8")
    assert "<b>person</b> (4)" in page
    assert "marked: person" in page


def test_training_is_untouched_and_resumes():
    def fitted(*callbacks, **options):
        torch.manual_seed(0)
        module = Task(Detector((2.0, 9.0, -19.0)))
        path = options.pop("ckpt_path", None)
        trainer(*callbacks, **options).fit(module, batches(), batches(), ckpt_path=path)
        return module.net.levels.detach(), torch.rand(())

    first, second = (lr.ReliabilityMonitor(UNIT, num_inputs=2, budget=1500) for _ in range(2))
    saved = ModelCheckpoint(".", save_last=True)
    assert all(map(torch.equal, fitted(first, saved, max_epochs=1), fitted(max_epochs=1)))
    levels, _ = fitted(second, saved, ckpt_path="last.ckpt")
    assert [record.epoch for record in second.history] == [0, 0, 1, 1]
    assert second.history[-1].input_id == first.history[-1].input_id
    assert second.history[-1].log10_p == pytest.approx(log10_tail(float(levels[0])), abs=0.3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"boxes": torch.tensor([[5.0, 0, 4, 4], [0, 0, 1, 1]])}, "x2 > x1"),
        ({"boxes": torch.full((2, 4), math.nan)}, "malformed"),
        ({"boxes": torch.ones(2, 5)}, "four numbers"),
        ({"labels": LABELS}, "one label for each box"),
    ],
)
def test_a_malformed_box(change, message):
    rows = scenes()
    rows[1][1].update(change)
    with pytest.raises(ValueError, match=message):
        validated(Task(), batches(rows))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": lr.Affine(5)}, "moves the pixels"),
        ({"noise": lr.EdgeDrop(0.1)}, "PyTorch Geometric"),
        ({"score": lr.TopK(2)}, "needs `MissedObject`"),
    ],
)
def test_settings_that_do_not_suit_a_detector(options, message):
    with pytest.raises(ValueError, match=message):
        validated(Task(), batches(), **options)


def test_boxes_and_labels_in_separate_lists():
    rows = [(x, BOXES[1:2], LABELS[1:2]) for x, _ in scenes()]
    logged, _ = validated(Task(Detector((3.0, 5.0, -19.0))), batches(rows))
    assert logged[KEY] == pytest.approx(log10_tail(5), abs=0.15)


def test_the_confidence_from_which_the_step_keeps_boxes_is_measured():
    class Strict(Task):
        def validation_step(self, batch):
            kept = [(detections["scores"] > 0.73).sum() for detections in self.net(list(batch[0]))]
            self.log("kept", sum(kept).float(), batch_size=1)

    logged, watcher = validated(Strict(Detector((4.0, 19.0, -19.0))), batches())
    assert logged[KEY] == pytest.approx(log10_tail(3), abs=0.15)
    assert "confirmed by `kept`" in watcher.describe()


def test_a_detector_s_own_threshold_is_named():
    class Cutting(Detector):
        def forward(self, images):
            found = super().forward(images)
            return [
                {key: x[detections["scores"] > 0.8] for key, x in detections.items()}
                for detections in found
            ]

    with pytest.warns(lr.ReliabilityWarning, match="no box below a confidence of about 0.8"):
        validated(Task(Cutting((5.0, 19.0, -19.0))), batches())
