"""YAML as people save it."""

from typing import Any

import yaml

from downrange_formats.errors import FormatError, quote
from downrange_formats.text import decode_text


class _Loader(yaml.SafeLoader):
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
