package agentexpr

import (
	"encoding/binary"
	"sync"
)

// A Cache compiles definitions that have the same Variables and Lacks. Those that differ only in
// their place, as the locations of a tracepoint often do, share their code. It may be used concurrently.
type Cache struct{ programs sync.Map }

// Compile is like the function of that name.
func (c *Cache) Compile(d Definition) (*Program, error) {
	if d.PC == 0 || d.AtMarker {
		return Compile(d)
	}
	key := d.key()
	known, _ := c.programs.Load(key)
	if p, ok := known.(*Program); ok {
		moved := *p
		moved.PC = d.PC
		return &moved, nil
	}
	p, err := Compile(d)
	if err == nil && !p.holdsPC {
		c.programs.Store(key, p)
	}
	return p, err
}

// key spells what a definition does.
func (d *Definition) key() string {
	var key []byte
	add := func(kind byte, text string) {
		key = append(binary.AppendUvarint(append(key, kind), uint64(len(text))), text...)
	}
	add('c', string(d.Condition))
	for _, a := range d.Actions {
		add('a', a.Text())
	}
	for _, s := range d.Sources {
		if s.Kind != "at" {
			add('s', s.Text)
		}
	}
	return string(key)
}
