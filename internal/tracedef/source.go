package tracedef

import (
	"slices"
	"strings"
)

// Source is a piece of the text that the user typed, kept so that another GDB can recreate the tracepoint.
type Source struct {
	Kind string // "at", "cond" or "cmd"
	Text string
}

// Command splits a source of kind "cmd". It leaves out a modifier, such as that of "collect/s80".
func (s Source) Command() (command, rest string) {
	command, _, rest = s.split()
	return command, rest
}

func (s Source) split() (command string, modified bool, rest string) {
	line := strings.TrimSpace(s.Text)
	rest = strings.TrimLeft(line, "abcdefghijklmnopqrstuvwxyz-")
	command = line[:len(line)-len(rest)]
	if rest, modified = strings.CutPrefix(strings.TrimSpace(rest), "/s"); modified {
		rest = strings.TrimLeft(rest, "0123456789")
	}
	return command, modified, strings.TrimSpace(rest)
}

// SourcesForFile returns the sources with "collect" for "collect/s", at which GDB would
// give up opening a trace file. It shows the strings that the frames hold all the same.
func (l *Location) SourcesForFile() []Source {
	sources := slices.Clone(l.Sources)
	for i, s := range sources {
		if command, modified, rest := s.split(); s.Kind == "cmd" && modified {
			sources[i].Text = command + " " + rest
		}
	}
	return sources
}
