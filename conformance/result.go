package main

import (
	"fmt"
	"strings"
)

// result is what a DejaGnu summary says of one file.
type result struct {
	passes   int
	failures []string
}

func parseSummary(text string) (r result) {
	for line := range strings.Lines(text) {
		switch verdict, _, _ := strings.Cut(line, ":"); verdict {
		case "PASS":
			r.passes++
		case "FAIL", "UNRESOLVED", "ERROR":
			r.failures = append(r.failures, strings.TrimSpace(line))
		}
	}
	return r
}

func (r result) check(file string, want int) error {
	const shown = 10
	if r.passes >= want {
		return nil
	}
	return fmt.Errorf("%s passes %d checks, not %d\n  %s", file, r.passes, want, strings.Join(r.failures[:min(shown, len(r.failures))], "\n  "))
}
