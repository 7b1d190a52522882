package tracepoint

import (
	"slices"
	"sync"
)

// gaps has what trace files must say of hits that no counter shows. Like the mailbox, it has its own lock.
type gaps struct {
	mailbox *mailbox
	mu      sync.Mutex
	notes   []string
}

// add tells the user too.
func (g *gaps) add(note string) {
	const most = 32
	g.mailbox.post(note)
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.notes) < most && !slices.Contains(g.notes, note) {
		g.notes = append(g.notes, note)
	}
}

func (g *gaps) list() []string {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Clone(g.notes)
}
