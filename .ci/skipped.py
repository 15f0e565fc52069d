"""Print the test files in which pytest's JUnit report shows a skip."""

import sys
from xml.etree import ElementTree

cases = ElementTree.parse(sys.argv[1]).iterfind(".//testcase[skipped]")
# A file that was skipped as a whole has its module as the case's name.
modules = {case.get("classname") or case.attrib["name"] for case in cases}
print(*sorted(module.replace(".", "/") + ".py" for module in modules))
