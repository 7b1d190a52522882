package dump

import (
	"strings"

	"github.com/tpserver/tpserver/internal/tracedef"
)

// actions is what the user typed for a tracepoint.
type actions struct {
	// at is the location, and hit and step have the items of the collect commands.
	at        string
	hit, step []string
}

func parseActions(sources []tracedef.Source) (a actions) {
	items := &a.hit
	for _, source := range sources {
		command, rest := source.Command()
		switch {
		case source.Kind == "at":
			a.at = source.Text
		case source.Kind != "cmd":
		case command == "while-stepping" || command == "stepping" || command == "ws":
			items = &a.step
		case command == "end":
			items = &a.hit
		case len(command) >= len("col") && strings.HasPrefix("collect", command):
			*items = append(*items, splitItems(rest)...)
		}
	}
	return a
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
