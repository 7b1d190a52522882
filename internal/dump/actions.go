package dump

import "github.com/tpserver/tpserver/internal/tracedef"

// actions is what the user typed for a tracepoint.
type actions struct {
	// at is the location, and hit and step have the items of the collect commands.
	at        string
	hit, step []string
}

func parseActions(sources []tracedef.Source) (a actions) {
	items := &a.hit
	for _, source := range sources {
		command := source.Command()
		switch {
		case source.Kind == "at":
			a.at = source.Text
		case source.Kind != "cmd":
		case command == "while-stepping" || command == "stepping" || command == "ws":
			items = &a.step
		case command == "end":
			items = &a.hit
		default:
			*items = append(*items, source.Collected()...)
		}
	}
	return a
}
