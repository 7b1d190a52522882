package tracedef

import (
	"slices"
	"strings"
)

// longestText is the most bytes that a line of a trace file can spell, or GDB will not open the file.
const longestText = 440

// Source is a piece of the text that the user typed, kept so that another GDB can recreate the tracepoint.
type Source struct {
	Kind string // "at", "cond" or "cmd"
	Text string
}

// TooLong reports whether GDB cannot read the source from a trace file.
func (s Source) TooLong() bool { return len(s.Text) > longestText }

// Command returns the first word of a source of kind "cmd".
func (s Source) Command() string {
	line := strings.TrimSpace(s.Text)
	return line[:len(line)-len(strings.TrimLeft(line, "abcdefghijklmnopqrstuvwxyz-"))]
}

// Collected returns the items of a collect command, and nil for any other source.
func (s Source) Collected() []string {
	list, _ := s.collectList()
	return splitItems(list)
}

// collectList returns what follows "collect" and its modifier, if the source is that command.
func (s Source) collectList() (list string, modified bool) {
	command := s.Command()
	if s.Kind != "cmd" || len(command) < len("col") || !strings.HasPrefix("collect", command) {
		return "", false
	}
	list = strings.TrimSpace(strings.TrimSpace(s.Text)[len(command):])
	if list, modified = strings.CutPrefix(list, "/s"); modified {
		list = strings.TrimSpace(strings.TrimLeft(list, "0123456789"))
	}
	return list, modified
}

// splitItems splits at the commas that are outside brackets and quotes.
func splitItems(text string) (items []string) {
	depth, quoted, start := 0, false, 0
	for i, c := range text + "," {
		switch {
		case c == '\'':
			quoted = !quoted
		case quoted:
		case c == '(' || c == '[' || c == '{':
			depth++
		case c == ')' || c == ']' || c == '}':
			depth--
		case c == ',' && depth == 0:
			if item := strings.TrimSpace(text[start:i]); item != "" {
				items = append(items, item)
			}
			start = i + 1
		}
	}
	return items
}

// ForFile returns the location as GDB can take it from a trace file, and all of its sources, which
// that may lack. GDB gives up at a long line, and at "collect/s", but shows strings without that too.
func (l *Location) ForFile() (fit Location, sources []Source) {
	for _, s := range l.Sources {
		list, modified := s.collectList()
		if modified {
			s.Text = "collect " + list
		}
		if list == "" || !s.TooLong() {
			sources = append(sources, s)
			continue
		}
		for _, item := range splitItems(list) {
			sources = append(sources, Source{s.Kind, "collect " + item})
		}
	}
	fit = *l
	fit.Sources = slices.DeleteFunc(slices.Clone(sources), Source.TooLong)
	if len(fit.Condition) > longestText {
		fit.Condition = nil // GDB goes by the condition's source
	}
	return fit, sources
}
