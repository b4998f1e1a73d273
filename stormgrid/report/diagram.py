"""The network as an SVG picture."""

from html import escape

from stormgrid.landuse.model import Model

_ROW, _WIDTH = 30, 620
_CLASS_X, _INPUT_X, _INPUT_WIDTH, _BAR_X, _BAR_WIDTH = 96, 170, 170, 420, 130
_ARROW = 'fill="none" marker-end="url(#head)"'


def network_svg(model: Model) -> str:
    """Draw the class on the left, the inputs in a column, each with its information."""
    nodes, bits = model.network.nodes, model.information_bits
    order = sorted(range(len(nodes)), key=lambda index: -bits[index])
    y = {index: 44 + _ROW * place for place, index in enumerate(order)}
    height = 44 + _ROW * len(nodes)
    middle, right = (height + 14) / 2, _INPUT_X + _INPUT_WIDTH
    parts = [
        '<defs><marker id="head" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="7" '
        'markerHeight="7" orient="auto"><path d="M0 0L8 4L0 8z" fill="#556"/></marker></defs>',
        _box(6, middle, _CLASS_X - 6, "land use", "#fde9b8"),
        f'<text x="{_BAR_X}" y="16">mutual information, bits</text>',
    ]
    for index, node in enumerate(nodes):
        if node.of_class:
            parts.append(
                f'<path d="M{_CLASS_X} {middle}L{_INPUT_X} {y[index]}" stroke="#99a" {_ARROW}/>'
            )
        if node.parent is not None:
            start = y[node.parent]
            bulge = right + min(90, 24 + abs(y[index] - y[node.parent]) / 3)
            curve = (
                f"M{right} {start + 5}C{bulge} {start} {bulge} {y[index]} {right} {y[index] - 4}"
            )
            parts.append(f'<path d="{curve}" stroke="#0072b2" {_ARROW}/>')
        length = _BAR_WIDTH * bits[index] / (max(bits) or 1)
        parts += [
            _box(_INPUT_X, y[index], _INPUT_WIDTH, str(model.inputs[index]), "#e8f1f8"),
            f'<rect x="{_BAR_X}" y="{y[index] - 7}" width="{length:.1f}" height="14" '
            'fill="#0072b2"/>',
            f'<text x="{_BAR_X + length + 6:.1f}" y="{y[index] + 4}">{bits[index]:.2f}</text>',
        ]
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height}" role="img" '
        f'font-family="sans-serif" font-size="13"><title>The Bayesian network</title>'
        f"{''.join(parts)}</svg>"
    )


def _box(left: float, middle: float, width: float, text: str, colour: str) -> str:
    shown = escape("".join(filter(str.isprintable, text if len(text) < 27 else text[:25] + "…")))
    return (
        f'<rect x="{left}" y="{middle - 11}" width="{width}" height="22" rx="6" '
        f'fill="{colour}" stroke="#99a"/>'
        f'<text x="{left + width / 2}" y="{middle + 4}" text-anchor="middle">{shown}</text>'
    )
