"""Random whole programs as .tn text, each with its meaning on dense copies, which owes nothing to the parser.

An expression is a pair of its text and a function that gives its value. That function takes NumPy or PyTorch, the
values of the tensors, and the indices that occur outside the expression, and gives an array with a name for each axis.
"""

import string
from typing import NamedTuple

import numpy as np
from strategies import cuts, in_blocks, pick, some


class Named(NamedTuple):
    array: object
    axes: tuple


class Expression(NamedTuple):
    text: str
    indices: tuple  # all that occur in it
    value: object


class Program(NamedTuple):
    text: str
    arrays: dict
    sparse: set  # the inputs that are
    evaluate: object  # takes NumPy or PyTorch and the inputs, and gives the results as a list


def union(*each):
    return tuple(dict.fromkeys(index for indices in each for index in indices))


def spread(xp, x, axes):
    """With an axis for each index, of length 1 if it lacks that."""
    own = [index for index in axes if index in x.axes]
    array = xp.einsum(f"{''.join(x.axes)}->{''.join(own)}", x.array)
    return array.reshape([array.shape[own.index(index)] if index in own else 1 for index in axes])


def elementwise(xp, function, *operands):
    axes = union(*(x.axes for x in operands))
    return Named(function(*(spread(xp, x, axes) for x in operands)), axes)


def summed(xp, x, needed):
    kept = tuple(index for index in union(x.axes) if index in needed)
    return Named(xp.einsum(f"{''.join(x.axes)}->{''.join(kept)}", x.array), kept)


def constant(xp, tensors, number):
    like = next(iter(tensors.values()))
    return Named(xp.ones((), dtype=like.dtype) * number, ())


def number(x):
    return Expression(repr(x), (), lambda xp, tensors, _: constant(xp, tensors, x))


def reference(name, indices, pattern=False):
    def value(xp, tensors, _):
        return summed(xp, Named(tensors[f"pattern {name}" if pattern else name], tuple(indices)), indices)

    text = f"{name}({','.join(indices)})"
    return Expression(f"pattern({text})" if pattern else text, union(indices), value)


def beside(xp, tensors, needed, parts):
    """The value of each, for which the others are outside."""
    others = [union(*(other.indices for other in parts[:n] + parts[n + 1 :])) for n in range(len(parts))]
    return [part.value(xp, tensors, {*needed, *outside}) for part, outside in zip(parts, others)]


def product(factors, divisor=None):
    def value(xp, tensors, needed):
        first, *rest = beside(xp, tensors, needed, [*factors, *filter(None, [divisor])])
        for x in rest[: len(factors) - 1]:
            first = elementwise(xp, xp.multiply, first, x)
        return elementwise(xp, xp.divide, first, rest[-1]) if divisor else first

    text = " * ".join(factor.text for factor in factors) + (f" / {divisor.text}" if divisor else "")
    return Expression(text, union(*(each.indices for each in [*factors, *filter(None, [divisor])])), value)


def total(terms, signs="+++"):
    def value(xp, tensors, needed):
        first, *rest = (summed(xp, term.value(xp, tensors, needed), needed) for term in terms)
        for x, sign in zip(rest, signs):
            first = elementwise(xp, xp.add if sign == "+" else xp.subtract, first, x)
        return first

    text = terms[0].text + "".join(f" {sign} {term.text}" for sign, term in zip(signs, terms[1:]))
    return Expression(f"({text})", union(*(term.indices for term in terms)), value)


FUNCTIONS = {  # those of one operand, on the part of their domain where they and their derivatives are tame
    "tanh({})": lambda xp, x: xp.tanh(x),
    "abs({})": lambda xp, x: abs(x),
    "max({}, 0)": lambda xp, x: xp.maximum(x, xp.zeros_like(x)),
    "min(1, {})": lambda xp, x: xp.minimum(x, xp.ones_like(x)),
    "exp(-abs({}))": lambda xp, x: xp.exp(-abs(x)),
    "exp(tanh({}))": lambda xp, x: xp.exp(xp.tanh(x)),
    "log(0.5 + abs({}))": lambda xp, x: xp.log(0.5 + abs(x)),
    "sqrt(abs({}) + 2)": lambda xp, x: xp.sqrt(abs(x) + 2),
    "tanh({}) ** 2": lambda xp, x: xp.tanh(x) ** 2,
    "abs({}) ** 1.5": lambda xp, x: abs(x) ** 1.5,
    "(1 + abs({})) ** -0.7": lambda xp, x: (1 + abs(x)) ** -0.7,
    "2 ** tanh({})": lambda xp, x: 2 ** xp.tanh(x),
    "real({})": lambda xp, x: x,
    "(3 / (1 + abs({})))": lambda xp, x: 3 / (1 + abs(x)),
}
COMPLEX_FUNCTIONS = {
    "abs({})": lambda xp, x: abs(x) + 0j,
    "real({})": lambda xp, x: x.real + 0j,
    "imag({})": lambda xp, x: x.imag + 0j,
    "conj({})": lambda xp, x: x.conj(),
    "({}) ** 2": lambda xp, x: x * x,
    "exp(1j * tanh(real({})))": lambda xp, x: xp.exp(1j * xp.tanh(x.real)),
    "max(imag({}), 0.5)": lambda xp, x: xp.maximum(x.imag, 0.5 * xp.ones_like(x.imag)) + 0j,
    "log(1j + abs({}))": lambda xp, x: xp.log(1j + abs(x)),
    "sqrt(2 + 1j * imag({}))": lambda xp, x: xp.sqrt(2 + 1j * x.imag),
}
INTEGER_FUNCTIONS = {
    **{text: FUNCTIONS[text] for text in ("abs({})", "max({}, 0)", "min(1, {})")},
    "({}) ** 2": lambda xp, x: x * x,
}


def applied(spelling, function, *arguments):
    def value(xp, tensors, needed):
        return elementwise(xp, lambda *each: function(xp, *each), *beside(xp, tensors, needed, arguments))

    texts = (argument.text[1:-1] for argument in arguments)
    return Expression(spelling.format(*texts), union(*(argument.indices for argument in arguments)), value)


def reduced(name, factors, patterns):
    def value(xp, tensors, needed):
        each = beside(xp, tensors, needed, [*factors, *patterns])
        axes, cells = union(*(x.axes for x in each)), 1
        for x in each:
            cells = cells * spread(xp, x, axes)
        inside = xp.ones_like(cells) != 0
        for x in each[len(factors) :]:
            inside = inside & (spread(xp, x, axes) != 0)
        over = tuple(n for n, index in enumerate(axes) if index not in needed)
        if not over:
            return Named(cells, axes)
        far = xp.ones_like(cells) * (-(2**30) if name == "max" else 2**30)
        far = far * 1e9 if "float" in str(cells.dtype) else far
        best = getattr(xp, f"a{name}")(xp.where(inside, cells, far), over)
        return Named(xp.where(inside.sum(over) > 0, best, xp.zeros_like(best)), tuple(i for i in axes if i in needed))

    text = " * ".join(each.text for each in [*factors, *patterns])
    return Expression(f"{text} reduce({name})", union(*(each.indices for each in [*factors, *patterns])), value)


class Writer:
    def __init__(self, rng, extent, kind, diagonals):
        self.rng, self.extent, self.kind, self.diagonals = rng, extent, kind, diagonals
        self.inputs, self.sparse, self.computed, self.unread = {}, set(), {}, []
        self.functions = {"c": COMPLEX_FUNCTIONS, "i": INTEGER_FUNCTIONS}.get(kind[0], FUNCTIONS)

    def new_input(self, sparse):
        name = f"A{len(self.inputs)}"
        self.inputs[name] = some(self.rng, self.extent, pick(self.rng, [1, 2, 2, 2, 3] if sparse else [0, 1, 1, 2, 2]))
        self.sparse |= {name} if sparse else set()
        return name

    def spelling(self, indices):
        """Now and then other indices of the same extents: a transpose, a diagonal or a renaming."""
        other = [pick(self.rng, [j for j in self.extent if self.extent[j] == self.extent[i]]) for i in indices]
        return other if self.rng.random() < 0.15 and (self.diagonals or len({*other}) == len(other)) else indices

    def tensor(self):
        rng, known = self.rng, self.inputs | self.computed
        if self.unread and rng.random() < 0.6:
            name = self.unread.pop(rng.integers(len(self.unread)))
        else:
            name = pick(rng, known) if known and rng.random() < 0.55 else self.new_input(rng.random() < 0.55)
        return reference(name, self.spelling((self.inputs | self.computed)[name]))

    def pattern(self):
        name = pick(self.rng, sorted(self.sparse)) if self.sparse and self.rng.random() < 0.8 else self.new_input(True)
        return reference(name, self.spelling(self.inputs[name]), pattern=True)

    def factor(self, depth):
        rng, choice = self.rng, self.rng.random()
        if choice < 0.62 or depth > 1:
            return self.tensor() if choice > 0.07 else self.pattern()
        if choice < 0.68:
            return self.total(depth + 1)
        if choice < 0.75 and self.kind[0] != "c":
            name = pick(rng, ["max", "min"])
            function = lambda xp, x, y: getattr(xp, f"{name}imum")(x, y)  # noqa: E731
            return applied(name + "({}, {})", function, self.total(depth + 1), self.total(depth + 1))
        return applied(*pick(rng, self.functions.items()), self.total(depth + 1))

    def term(self, depth):
        rng = self.rng
        factors = [self.factor(depth) for _ in range(pick(rng, [1, 1, 2] if depth else [1, 2, 2, 2, 3]))]
        scale = [number(pick(rng, [2, 3] + [0.5] * (self.kind[0] != "i") + [2j] * (self.kind[0] == "c")))]
        if self.kind[0] == "i" or rng.random() > 0.15:
            return product(scale * (rng.random() < 0.2) + factors)
        divisor = applied("(1.5 + abs({}))", lambda xp, x: 1.5 + abs(x), total([self.tensor()]))
        return product(factors, divisor)

    def terms(self, depth):
        found = [self.term(depth) for _ in range(pick(self.rng, [1, 1, 1, 2]))]
        return found + [number(pick(self.rng, [1, 2]))] * (self.rng.random() < 0.12)

    def total(self, depth):
        return total(self.terms(depth), some(self.rng, "+-+-", 3))

    def statement(self, name):
        """Its lines, and its right side."""
        rng = self.rng
        if self.kind[0] != "c" and rng.random() < 0.3:
            factors = [self.factor(0) for _ in range(pick(rng, [1, 1, 2]))]
            patterns = [self.pattern() for _ in range(pick(rng, [0, 1, 1, 1, 2]))]
            values = [factor for factor in factors if not factor.text.startswith("pattern")]
            whole = reduced(pick(rng, ["max", "min"]), values, patterns + [f for f in factors if f not in values])
            lines = [whole.text]
        else:
            whole = total(terms := self.terms(0))
            lines = [term.text for term in terms] if rng.random() < 0.4 else [whole.text[1:-1]]
            lines = [line.replace(" + ", pick(rng, [" + ", " +\n  ", " // a comment\n  + "])) for line in lines]
        kept = some(rng, whole.indices, pick(rng, [0, 1, 1, 2, 2, 2, 2, 3, 3]))
        self.computed[name] = kept
        self.unread.append(name)
        return [f"{name}({','.join(kept)}) {'+=' if lines[1:] else '='} {line}" for line in lines], whole


def program(rng, kinds=("f64", "f64", "f64", "c128", "i64"), blocked=False, declares=True, exaggerates=False):
    """With `declares`, some tensors have a threshold or the pattern of an input. Hints can claim large operands."""
    sizes = [6, 11, 16] if blocked else [5, 6, 8, 16] if exaggerates else [1, 2, 3, 4, 5, 8, 9, 17]
    claimed = {5: "~3000", 6: "~50000"} if exaggerates else {}
    extent = {index: pick(rng, sizes) for index in string.ascii_lowercase[8 : 8 + rng.integers(2, 5)]}
    extent["j"] = extent["i"] if rng.random() < 0.5 else extent["j"]
    writer = Writer(rng, extent, kind := pick(rng, kinds), diagonals=not blocked)
    statements = {name: writer.statement(name) for name in ["X0", "X1", "X2", "X3"][: pick(rng, [1, 2, 2, 3, 3, 4])]}
    results = some(rng, dict.fromkeys([*writer.unread, pick(rng, statements)]), 9)
    blocks, arrays, lines = {n: cuts(rng, n, [2, 3, 5]) for n in extent.values()}, {}, [f"results {', '.join(results)}"]
    dtype = {"f64": "f8", "c128": "c16", "i64": "i8"}[kind]
    for name, indices in writer.inputs.items():
        sparse, shape = name in writer.sparse, [extent[index] for index in indices]
        cut = [blocks[n] if blocked else np.arange(n) for n in shape]
        arrays[name] = in_blocks(rng, cut, pick(rng, [0.1, 0.3, 0.6, 1]) if sparse else 1, dtype, 1 if sparse else 0.9)
        if rng.random() < 0.2:
            arrays[name] = np.asarray(-abs(arrays[name].real) + 0 * arrays[name])
        extents, nnz = ", ".join(claimed.get(n, str(n)) for n in shape), np.count_nonzero(arrays[name])
        lines.append(f"tensor {name} : {'sparse' if sparse else 'dense'}({extents}) type({kind})")
        lines[-1] += pick(rng, ["", f" nnz({nnz * (20_000 if claimed.keys() & shape else 1)})"]) * sparse
    thresholds, patterns = {}, {}
    for name, kept in writer.computed.items():
        shape = [extent[index] for index in kept]
        alike = [other for other in sorted(writer.sparse) if [*arrays[other].shape] == shape]
        attribute, sparse = "", rng.random() < 0.5
        if declares and kept and rng.random() < 0.12:
            thresholds[name], attribute, sparse = 1.2345, " threshold(1.2345)", True
        elif declares and alike and name in results and rng.random() < 0.3:
            patterns[name], attribute, sparse = alike[0], f" pattern({alike[0]})", True
        if name in results or attribute:
            form = f"{'sparse' if sparse else 'dense'}({', '.join('?' * len(kept))})"
            lines.append(f"tensor {name} : {form}{f' type({kind})' * (name in results)}{attribute}")

    def evaluate(xp, given):
        tensors = dict(given)
        tensors |= {f"pattern {name}": xp.asarray((x != 0).astype(x.dtype)) for name, x in arrays.items()}
        for name, (_, whole) in statements.items():
            kept = writer.computed[name]
            x = spread(xp, whole.value(xp, tensors, {*kept}), kept) + xp.zeros([extent[i] for i in kept], dtype=int)
            x = xp.where(abs(x) < thresholds[name], xp.zeros_like(x), x) if name in thresholds else x
            tensors[name] = x * tensors[f"pattern {patterns[name]}"] if name in patterns else x
        return [tensors[name] for name in results]

    text = "\n".join(lines + [line for own, _ in statements.values() for line in own])
    return Program(text, arrays, writer.sparse, evaluate)
