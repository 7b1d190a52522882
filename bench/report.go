package main

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// A table is Markdown.
type table struct{ strings.Builder }

func newTable(columns ...any) *table {
	t := &table{}
	t.row(columns...)
	t.WriteString("|" + strings.Repeat("---|", len(columns)) + "\n")
	return t
}

// row shows each float64 as a figure.
func (t *table) row(cells ...any) {
	for _, cell := range cells {
		if value, ok := cell.(float64); ok {
			cell = figure(value)
		}
		fmt.Fprintf(t, "| %v ", cell)
	}
	t.WriteString("|\n")
}

// figure rounds to three digits, and groups thousands.
func figure(value float64) string {
	if value == 0 {
		return "0"
	}
	decimals := 2 - int(math.Floor(math.Log10(math.Abs(value))))
	unit := math.Pow10(-decimals)
	text := strconv.FormatFloat(math.Round(value/unit)*unit, 'f', min(max(decimals, 0), 4), 64)
	for at := len(text) - 3; value >= 1000 && at > 0; at -= 3 {
		text = text[:at] + "," + text[at:]
	}
	return text
}

// table adds a table to the report.
func (s *session) table(columns ...any) *table {
	s.tables = append(s.tables, newTable(columns...))
	return s.tables[len(s.tables)-1]
}

// atMost and atLeast report a figure beside its target. A miss makes the command fail.
func (s *session) atMost(what string, value, limit float64) {
	s.target(what, value, "at most", limit, value <= limit)
}

func (s *session) atLeast(what string, value, limit float64) {
	s.target(what, value, "at least", limit, value >= limit)
}

func (s *session) target(what string, value float64, relation string, limit float64, met bool) {
	if s.targets == nil {
		s.targets = newTable("Figure", "Measured", "Target", "Met")
	}
	goal, verdict := relation+" "+strconv.FormatFloat(limit, 'f', -1, 64), "yes"
	if !met {
		verdict = "**no**"
		s.missed = append(s.missed, fmt.Sprintf("Missed: %s is %s, and should be %s.", what, figure(value), goal))
	}
	s.targets.row(what, value, goal, verdict)
}

func (s *session) report() string {
	var parts []string
	for _, t := range append(s.tables, s.targets) {
		if t != nil {
			parts = append(parts, t.String())
		}
	}
	return strings.Join(parts, "\n")
}

// publish puts the report in the manual.
func (s *session) publish(name string) {
	docs := filepath.Join(gdbtest.Root(s), "docs")
	page, err := os.ReadFile(filepath.Join(docs, "performance.md"))
	require.NoError(s, err)
	for name, text := range map[string]string{name: s.report(), "machine": s.machine()} {
		start := "<!-- bench " + name + " -->\n"
		block := regexp.MustCompile("(?s)" + start + ".*?<!-- end -->")
		require.True(s, block.Match(page), "docs/performance.md lacks %q", start)
		page = block.ReplaceAllLiteral(page, []byte(start+text+"<!-- end -->"))
	}
	s.files["performance.md"] = string(page)
	for file, text := range s.files {
		require.NoError(s, os.WriteFile(filepath.Join(docs, file), []byte(text), 0o644))
	}
}

func (s *session) machine() string {
	find := func(pattern string, command ...string) string {
		m := regexp.MustCompile(pattern).FindStringSubmatch(gdbtest.Run(s, command[0], command[1:]...))
		require.NotNil(s, m, "the output of %v", command)
		return m[1]
	}
	const version = `(\d+\.\d+)`
	kind := "machine"
	if strings.Contains(find(`flags\s*:(.*)`, "cat", "/proc/cpuinfo"), " hypervisor") {
		kind = "virtual machine"
	}
	return fmt.Sprintf("Measured on a %d-core %s %s, with Linux %s, GDB and gdbserver %s and bpftrace %s.\n"+
		"Each figure is the median of %d runs, unless its section says otherwise.\n",
		runtime.NumCPU(), find(`model name\s*: (.*)`, "cat", "/proc/cpuinfo"), kind, find(version, "uname", "-r"),
		find(`\) `+version, "gdbserver", "--version"), find(version, "bpftrace", "--version"), s.runs)
}
