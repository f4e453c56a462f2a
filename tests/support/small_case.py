"""A four-bus case with a two-terminal DC link, and a site on it, for tests that edit files."""

CASE = """\
function mpc = small
% Four buses, café au lait
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  1 3 0  0  0 0 1 1 0 220 1 1.1 0.9;
  2 2 20 5  0 0 1 1 0 220 1 1.1 0.9;
  3 1 60 20 0 4 1 1 0 220 1 1.1 0.9;
  7 1 40 10 0 0 1 1 0 220 1 1.1 0.9;
];
mpc.gen = [
  1 70 0 90 -90 1.03 100 1 200 20;
  2 50 0 Inf -Inf 1.02 100 1 70 10;
];
mpc.branch = [
  1 2 0.01 0.1 0.02 120 0 0 0 0 1 -360 360;
  2 3 0.02 0.1 0.02 0 0 0 0 0 1 -30 30;
  3 7 0 0.1 0 80 0 0 0.98 2 1 0 0;
  1 7 0.02 0.2 0.02 80 0 0 0 0 1 -360 360;
];
mpc.gencost = [
  2 0 0 3 0.01 20 5 0;
  1 0 0 2 10 300 70 2400;
];
mpc.dcpol = 2;
mpc.busdc = [
  1 1 0 1 200 1.05 0.95 0;
  2 1 0 1 200 1.05 0.95 0;
];
mpc.convdc = [
  1 1 2 1 0 0 0 1 0.001 0.1 1 1 0.05 1 0.001 0.1 1 220 1.2 0.8 1 1 1 0.9 2 4 0.005 -20 1.01 0 60 -50 30 -20;
  2 3 1 2 25 0 0 1.01 0.001 0.1 0 1.1 0.05 0 0.001 0.1 1 220 1.2 0.8 1 1 1 0.9 2 4 0.007 21 1 0 60 -50 30 -20;
];
mpc.branchdc = [
  1 2 0.05 0 0 100 0 0 1;
];
"""  # noqa: E501

SITE = 'format = 1\nname = "small"\ncase = "small.m"\n'


def edited(text, *changes):
    """The text with each (old, new) pair applied once."""
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    return text


def case_file(folder, *changes, extra=""):
    path = folder / "small.m"
    path.write_text(edited(CASE, *changes) + extra, encoding="utf-8")
    return path


def site_file(folder, extra="", *case_changes):
    case_file(folder, *case_changes)
    path = folder / "site.toml"
    path.write_text(SITE + extra, encoding="utf-8")
    return path
