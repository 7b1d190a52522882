package process

import (
	"bytes"
	"slices"
	"sync"
)

// An editLog has every edit that the code has had during a run. Generated code that
// collects code copies those too, and the reader of its frames takes them out again.
type editLog struct {
	mu sync.Mutex
	// all is in the order of addresses, but its edits may overlap.
	all     edits
	longest uint64
}

func (l *editLog) add(made edits) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range made {
		i, _ := l.all.search(e.addr)
		for i < len(l.all) && l.all[i].addr == e.addr && !bytes.Equal(l.all[i].data, e.data) {
			i++
		}
		if i == len(l.all) || l.all[i].addr != e.addr {
			l.all, l.longest = slices.Insert(l.all, i, e), max(l.longest, uint64(len(e.data)))
		}
	}
}

// hide puts the original bytes into buf, which a hit copied from addr.
func (l *editLog) hide(addr uint64, buf []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, _ := l.all.search(addr - min(addr, l.longest)); i < len(l.all) && l.all[i].addr < addr+uint64(len(buf)); i++ {
		l.all[i:i+1].hide(addr, buf)
	}
}

// logEdits is for edits that have just been made at addr.
func (s *space) logEdits(made edits, addr uint64) {
	if s.run != nil {
		s.run.edited.add(made.within(addr, addr+1))
	}
}
