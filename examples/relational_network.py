"""Trains a relational graph network (R-GCN) of two layers to tell the class of each node of a random graph.

The features are mostly noise. Relation r tends to lead from class c to class c + r, so the neighbours give a node's
class away only to a network that has weights for each relation. Needs PyTorch: pip install torch
"""

import torch

import const

NODES, EDGES, CLASSES, HIDDEN = 1000, 30_000, 4, 16


def random_graph(classes):
    """A(r,i,j) is the weight of an edge of relation r from node j to node i."""
    i, j = torch.randint(NODES, (2, EDGES))
    r = torch.where(torch.rand(EDGES) < 0.7, (classes[i] - classes[j]) % CLASSES, torch.randint(CLASSES, (EDGES,)))
    weights = 1 / torch.bincount(i)[i]
    return torch.sparse_coo_tensor(torch.stack([r, i, j]), weights, (CLASSES, NODES, NODES), check_invariants=True)


class Layer(torch.nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.own = torch.nn.Linear(inputs, outputs)
        self.weights = torch.nn.Parameter(torch.randn(CLASSES, inputs, outputs) / inputs**0.5)

    def forward(self, graph, x):
        return self.own(x) + const.einsum("rij,jf,rfg->ig", graph, x, self.weights)


def main():
    torch.manual_seed(0)
    classes = torch.randint(CLASSES, (NODES,))
    graph, features = random_graph(classes), torch.eye(CLASSES)[classes] + torch.randn(NODES, CLASSES)
    known = torch.rand(NODES) < 0.3
    first, second = Layer(CLASSES, HIDDEN), Layer(HIDDEN, CLASSES)
    optimizer = torch.optim.Adam([*first.parameters(), *second.parameters()], lr=0.03)
    for _ in range(60):
        scores = second(graph, first(graph, features).relu())
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(scores[known], classes[known]).backward()
        optimizer.step()
    for name, guess in {"features": features, "network": scores}.items():
        print(f"{name}: {(guess.argmax(1) == classes)[~known].float().mean():.3f} of the unlabelled nodes are right")


if __name__ == "__main__":
    main()
