package gdbtest

import (
	"regexp"
	"strconv"
	"strings"

	"github.com/stretchr/testify/require"
)

// Status is what "tstatus" printed.
type Status struct {
	Running bool
	// State is the first line, such as "Trace stopped because the buffer was full."
	State string
	// Frames is the number in the buffer. Created also counts those that were overwritten.
	Frames, Created int
}

var statusPattern = regexp.MustCompile(`(?m)^((?:Trace (?:is running|stopped)|No trace has been run).*)\n` +
	`(?:Collected|Buffer contains) (\d+) trace frames(?: \(of (\d+) created)?`)

// ParseStatus parses the last "tstatus" in GDB's output.
func ParseStatus(t TB, output string) Status {
	t.Helper()
	all := statusPattern.FindAllStringSubmatch(output, -1)
	require.NotEmpty(t, all, "no trace status in:\n%s", tail(output))
	m := all[len(all)-1]
	s := Status{Running: strings.HasPrefix(m[1], "Trace is running"), State: m[1], Frames: number(t, m[2], 10)}
	if s.Created = s.Frames; m[3] != "" {
		s.Created = number(t, m[3], 10)
	}
	return s
}

// Probe is a line of "monitor probes".
type Probe struct {
	Num                         int
	Addr                        uint64
	Kind                        string
	Hits, Faults, Drops, Strays int
	Detail                      string
}

var (
	probesHeader = regexp.MustCompile(`(?m)^ *Num +Address +Kind +Hits +Faults +Drops +Strays +Detail *\n`)
	probesLine   = regexp.MustCompile(`^ *(\d+) +(?:0x)?([0-9a-f]+) +(\S+) +(\d+) +(\d+) +(\d+) +(\d+) *(.*)`)
)

// ParseProbes parses the last "monitor probes" in the output.
func ParseProbes(t TB, output string) []Probe {
	t.Helper()
	headers := probesHeader.FindAllStringIndex(output, -1)
	require.NotEmpty(t, headers, "no table of probes in:\n%s", tail(output))
	var probes []Probe
	for line := range strings.Lines(output[headers[len(headers)-1][1]:]) {
		m := probesLine.FindStringSubmatch(line)
		if m == nil {
			break
		}
		addr, err := strconv.ParseUint(m[2], 16, 64)
		require.NoError(t, err)
		probes = append(probes, Probe{
			Num: number(t, m[1], 10), Addr: addr, Kind: m[3],
			Hits: number(t, m[4], 10), Faults: number(t, m[5], 10), Drops: number(t, m[6], 10), Strays: number(t, m[7], 10),
			Detail: strings.TrimSpace(m[8]),
		})
	}
	return probes
}

func number(t TB, text string, base int) int {
	t.Helper()
	n, err := strconv.ParseInt(text, base, 64)
	require.NoError(t, err)
	return int(n)
}
