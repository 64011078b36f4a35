"""The scanner finds every import of a file, although it parses only the start of most files."""

import pytest

from ffmpcc_env.files.sources import scan_imports


@pytest.mark.parametrize(
    ("source", "global_names", "local_names"),
    [
        ("import a, b.c as d\n\nx = 1\n", ["a", "b.c"], []),
        ("x = 1; import a\nif x: import b\n\ny = 2\n", ["a", "b"], []),
        ("from . import (\n    a,\n\n    b,\n)\n", ["top.sub:a", "top.sub:b"], []),
        ("from ..a import \\\n    b\nfrom ... import beyond_the_top\n", ["top.a:b"], []),
        ("try:\n    import a\n\nexcept ImportError:\n    pass\n", ["a"], []),
        ("try:\n    pass\nexcept OSError:\n    import a\nfinally:\n    import b\n", ["a", "b"], []),
        ("match 1:\n    case 1:\n        import a\n", ["a"], []),
        ("if TYPE_CHECKING:\n    import a\nelse:\n    import b\n", ["b"], ["a"]),
        ("import a\n\nclass B:\n    def c(self):\n        if 1:\n            import d\n\nx = 1\n", ["a"], ["d"]),
        ('import a\n"""\nimport b\n\n"""\n# import c\n', ["a"], []),
        ("import a b\n", [], []),
    ],
)
def test_every_form_of_import_is_found_and_those_that_define_global_names_are_marked(source, global_names, local_names):
    found = {True: [], False: []}
    for each in scan_imports(source.encode(), "top.sub"):
        found[each.is_global].append(f"{each.module}:{each.name}".rstrip(":"))
    assert found == {True: global_names, False: local_names}
