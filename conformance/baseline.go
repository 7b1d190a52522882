package main

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
)

const (
	baselinePath   = "conformance/baseline.tsv"
	baselineHeader = `# Checks passed in each file of GDB 13.1's test suite. The columns are the file, gdbserver 13.1
# in the better of a PIE and a non-PIE build, and the least that tpserver must pass in a PIE build.
`
)

type counts struct{ gdbserver, tpserver int }

type baseline map[string]counts

func readBaseline(path string) (baseline, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("%w; run this in the top folder of the checkout", err)
	}
	b := baseline{}
	for line := range strings.Lines(string(text)) {
		if strings.HasPrefix(line, "#") {
			continue
		}
		var file string
		var c counts
		if _, err := fmt.Sscan(line, &file, &c.gdbserver, &c.tpserver); err != nil {
			return nil, fmt.Errorf("%s: %q is not a file and two counts", path, line)
		}
		b[file] = c
	}
	return b, nil
}

// files starts with gdb.trace, whose files take longest.
func (b baseline) files() []string {
	files := slices.Sorted(maps.Keys(b))
	slices.Reverse(files)
	return files
}

// raise never lowers a count: accepting a regression takes an edit that shows in review.
func (b baseline) raise(passed map[string]int) baseline {
	for file, n := range passed {
		b[file] = counts{b[file].gdbserver, max(b[file].tpserver, n)}
	}
	return b
}

func (b baseline) write(path string) error {
	text := []byte(baselineHeader)
	for _, file := range slices.Sorted(maps.Keys(b)) {
		text = fmt.Appendf(text, "%s\t%d\t%d\n", file, b[file].gdbserver, b[file].tpserver)
	}
	return os.WriteFile(path, text, 0o644)
}
