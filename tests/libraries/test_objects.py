"""Real detectors and a graph network, each against plain sampling by code of its own."""

import pytest
import torch
import transformers
from sklearn.datasets import load_sample_image
from torch import nn
from torch.utils.data import DataLoader
from torchvision.models.detection import RetinaNet
from torchvision.models.detection.anchor_utils import AnchorGenerator
from torchvision.ops import box_convert, box_iou
from torchvision.transforms import v2

import lightning_reliability as lr
from detecting import Task, as_lists, batches
from known import assert_agrees_with_plain_sampling, log10_tail

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")


def history(model, data, noise, **options):
    result = lr.evaluate(model, data, noise, progress_bar=False, **options)
    assert result.figures()["unreliable_fraction"] <= 0.25, [x.reason for x in result.history]
    return result.history


def weakest_confidence(objects, found):
    """Over the objects, of the most confident box that matches each."""
    matches = box_iou(objects["boxes"], found["boxes"]) > 0.5
    matches &= objects["labels"][:, None] == found["labels"]
    return min(max([0.0, *found["scores"][own].tolist()]) for own in matches)


def test_the_pretrained_detr():
    model = transformers.AutoModelForObjectDetection.from_pretrained("facebook/detr-resnet-50")
    photo = torch.tensor(load_sample_image("flower.jpg")).permute(2, 0, 1)
    x = (v2.Resize((64, 96))(photo) / 255 - 0.45) / 0.225

    @torch.no_grad()
    def found(images):
        outputs = model(pixel_values=images)
        scores, labels = outputs.logits.softmax(2)[..., :-1].max(2)
        rows = zip(box_convert(outputs.pred_boxes, "cxcywh", "xyxy"), scores, labels, strict=True)
        return [{"boxes": box, "scores": score, "labels": label} for box, score, label in rows]

    (clean,) = found(x[None])
    best = {name: each[clean["scores"].argmax()][None] for name, each in clean.items()}

    def confidences(std, draws):
        noisy = (x + std * torch.randn(draws, *x.shape)).split(20)
        return torch.tensor([weakest_confidence(best, y) for part in noisy for y in found(part)])

    # A noise under which the box mostly stays, and a limit that it seldom falls to.
    trials = ((std, float(confidences(std, 40).quantile(0.05))) for std in (0.01, 0.003, 0.001))
    std, limit = next(trial for trial in trials if trial[1] > 0)
    target = {"class_labels": best["labels"], "boxes": box_convert(best["boxes"], "xyxy", "cxcywh")}
    batch = {"pixel_values": x[None], "pixel_mask": torch.ones(1, 64, 96), "labels": [target]}
    data, score = DataLoader([0], collate_fn=lambda _: batch), lr.MissedObject(limit)
    records = history(model, data, lr.Gaussian(std), score=score, budget=400)
    assert_agrees_with_plain_sampling(
        records, lambda _, draws: confidences(std, draws) <= limit, 300
    )


def test_a_torchvision_detector():
    def scene():
        image = 0.2 * torch.rand(3, 32, 32)
        left, top = torch.randint(2, 18, (2,)).tolist()
        image[:, top : top + 12, left : left + 12] += 0.7
        box = torch.tensor([[left, top, left + 12.0, top + 12]])
        return image, {"boxes": box, "labels": torch.tensor([1])}

    backbone = nn.Sequential(nn.Conv2d(3, 16, 5, 2, 2), nn.ReLU(), nn.Conv2d(16, 16, 5, 2, 2))
    backbone.out_channels = 16
    model = RetinaNet(backbone, 2, 32, 32, anchor_generator=AnchorGenerator(((12,),), ((1.0,),)))
    for layer in model.head.modules():
        if isinstance(layer, nn.Conv2d) and layer.out_channels == 16:
            nn.init.kaiming_normal_(layer.weight)
    optimizer = torch.optim.Adam(model.parameters(), 0.002)
    for _ in range(200):
        optimizer.zero_grad()
        sum(model(*map(list, as_lists([scene() for _ in range(8)]))).values()).backward()
        optimizer.step()
    rows, model = [scene() for _ in range(4)], model.eval()

    @torch.no_grad()
    def confidences(index, draws):
        image, target = rows[index]
        found = model(list(image + 0.1 * torch.randn(draws, 3, 32, 32)))
        return torch.tensor([weakest_confidence(target, each) for each in found])

    limit = min(float(confidences(index, 200).quantile(0.03)) for index in range(4))
    data, score = DataLoader(rows, 2, collate_fn=as_lists), lr.MissedObject(limit)
    records = history(model, data, lr.Gaussian(0.1), score=score, budget=4000)
    assert len(records) == 4
    assert_agrees_with_plain_sampling(records, lambda *at: confidences(*at) <= limit, 1000)


@pytest.mark.parametrize("kind", ["features", "edges"])
def test_a_graph_network(kind):
    from torch_geometric import nn as layers
    from torch_geometric.data import Batch, Data
    from torch_geometric.loader import DataLoader as GraphLoader
    from torch_geometric.utils import dropout_edge, erdos_renyi_graph

    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = layers.GIN(4, 32, 2, 2, act="elu")

        def forward(self, x, edge_index, batch):
            return layers.global_mean_pool(self.layers(x, edge_index), batch)

    def graph(label, nodes):
        edges = erdos_renyi_graph(nodes, 0.2 + 0.25 * label)
        return Data(1 + 0.1 * torch.randn(nodes, 4), edges, y=torch.tensor([label]))

    model, graphs = Network(), [graph(at % 2, 12 + at % 3) for at in range(72)]
    optimizer, train = torch.optim.Adam(model.parameters(), 0.01), Batch.from_data_list(graphs[8:])
    for _ in range(100):
        optimizer.zero_grad()
        logits = model(train.x, train.edge_index, train.batch)
        nn.functional.cross_entropy(logits, train.y).backward()
        optimizer.step()
    assert (logits.argmax(1) == train.y).float().mean() > 0.9

    def failures(index, draws):
        data = Batch.from_data_list([graphs[index]] * draws)
        x, edges = data.x, data.edge_index
        if kind == "features":
            x = x + 0.5 * torch.randn_like(x)
        else:
            edges = dropout_edge(edges, 0.3, force_undirected=True)[0]
        return model(x, edges, data.batch).argmax(1) != data.y

    noise = lr.Gaussian(0.5) if kind == "features" else lr.EdgeDrop(0.3)
    records = history(model, GraphLoader(graphs[:8], 4), noise, budget=20_000)
    assert_agrees_with_plain_sampling(records, failures)


@pytest.mark.parametrize("kind", ["detector", "graphs"])
def test_two_processes(kind):
    import graphs

    module, data = Task(), batches()
    if kind == "graphs":
        module, data = graphs.Task(), graphs.GraphLoader(graphs.rings(), 4)
    result = lr.evaluate(module, data, lr.Gaussian(1.0), devices=2, num_inputs=4, budget=4000)
    figures = result.figures()
    assert figures["mean_log10_p"] == pytest.approx(log10_tail(3), abs=0.15)
    reach = 2 * figures["population_mean_stderr"]
    assert figures["population_mean_log10_p"] == pytest.approx(log10_tail(3), abs=reach)
    assert len({record.index for record in result.history}) == 4
