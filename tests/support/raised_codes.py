"""The finding codes that the source writes out, found without running it."""

import ast
from collections import defaultdict


def find_raised_codes(paths):
    """Map each string literal bound to a parameter, field, key or variable named `code` to its file name."""
    trees = {path: list(ast.walk(ast.parse(path.read_text("utf-8")))) for path in paths}
    code_indexes = _find_code_argument_indexes(node for nodes in trees.values() for node in nodes)
    raised = {}
    for path, nodes in trees.items():
        for value in (value for node in nodes for value in _find_code_arguments(node, code_indexes)):
            raised |= dict.fromkeys(_list_string_literals(value), path.name)
    return raised


def _find_code_argument_indexes(nodes):
    """Map each function or class name to the indexes of its `code` parameter."""
    code_indexes = defaultdict(set)
    for node in nodes:
        if isinstance(node, ast.FunctionDef):
            names = [argument.arg for argument in node.args.args if argument.arg not in ("self", "cls")]
            code_indexes[node.name] |= {names.index("code")} if "code" in names else set()
        elif isinstance(node, ast.ClassDef):
            names = [field.target.id for field in node.body if isinstance(field, ast.AnnAssign)]
            for method in node.body:
                if isinstance(method, ast.FunctionDef) and method.name == "__init__":
                    names = [argument.arg for argument in method.args.args[1:]]
            code_indexes[node.name] |= {names.index("code")} if "code" in names else set()
    return code_indexes


def _find_code_arguments(node, indexes):
    if isinstance(node, ast.Call):
        name = getattr(node.func, "id", None) or getattr(node.func, "attr", None)
        yield from (node.args[index] for index in indexes.get(name, ()) if index < len(node.args))
        yield from (keyword.value for keyword in node.keywords if keyword.arg == "code")
    elif isinstance(node, ast.Dict):
        yield from (
            value for key, value in zip(node.keys, node.values, strict=True) if getattr(key, "value", 0) == "code"
        )
    elif isinstance(node, ast.Assign) and getattr(node.targets[0], "id", None) == "code":
        yield node.value


def _list_string_literals(value):
    if isinstance(value, ast.IfExp):
        return [*_list_string_literals(value.body), *_list_string_literals(value.orelse)]
    is_code = isinstance(value, ast.Constant) and isinstance(value.value, str) and "_" in value.value
    return [value.value] if is_code and value.value.replace("_", "").isalnum() else []
