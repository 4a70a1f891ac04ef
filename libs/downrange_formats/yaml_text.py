"""YAML as people save it."""

from typing import Any

import yaml

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_REQUEST_VALUES
from downrange_formats.text import decode_text


def _count_values(node: yaml.Node, known: dict[yaml.Node, int]) -> int:
    """With every alias written out, which can double the count at each line."""
    if isinstance(node, yaml.CollectionNode) and node not in known:
        is_map = isinstance(node, yaml.MappingNode)
        members = [each for pair in node.value for each in pair] if is_map else node.value
        known[node] = 1 + sum(_count_values(each, known) for each in members)
        if known[node] > MAX_REQUEST_VALUES:
            raise FormatError(
                f"with its aliases, the YAML has more than {MAX_REQUEST_VALUES:,} values, "
                "which is the limit",
                line=node.start_mark.line + 1,
            )
    return known.get(node, 1)


class _Loader(yaml.SafeLoader):
    def construct_document(self, node: yaml.Node) -> Any:
        _count_values(node, {})
        return super().construct_document(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        # PyYAML would let the second of two equal keys win in silence.
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    line = key.start_mark.line + 1
                    raise FormatError(f"the key {quote(key.value)} stands twice", line=line)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def parse_yaml(data: bytes) -> Any:
    try:
        return yaml.load(decode_text(data), _Loader)
    except FormatError:
        raise
    except RecursionError:
        raise FormatError("the YAML is nested too deeply") from None
    except (ValueError, yaml.YAMLError) as error:
        raise FormatError(str(error).replace('in "<unicode string>", ', "")) from None
