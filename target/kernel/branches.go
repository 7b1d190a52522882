package kernel

import (
	"errors"
	"strings"
)

// branch is a static branch: an instruction that the kernel rewrites, and so lets no kprobe take.
//
// Each call site of a trace event is one. It jumps to target while the event is on, and changes no
// register on the way, so a kprobe there sees what GDB expects at the site.
type branch struct {
	addr, target uint64
	// event is the name of the trace event that it calls, or "".
	event string
}

// jumpEntrySize is that of struct jump_entry, whose fields are relative to themselves:
// the 32-bit address and target, and the 64-bit key, with flags in its low two bits.
const (
	jumpEntrySize = 16
	keyFlags      = 3
	jumpsWhenOff  = 1
)

// listBranches reads the jump tables of the kernel and its modules.
func (k *kernel) listBranches(c *catalog) ([]branch, error) {
	if c.branches != nil {
		return c.branches, nil
	}
	start, end := c.address("__start___jump_table"), c.address("__stop___jump_table")
	if start == 0 {
		return nil, errors.New("call sites cannot be found; use a kernel with CONFIG_KALLSYMS_ALL and CONFIG_JUMP_LABEL")
	}
	w := walker{k: k}
	keyOffset := w.offset("tracepoint.key")
	list := c.parseJumpTable(start, w.read(start, int(end-start)), keyOffset)
	for _, m := range c.modules {
		w := w // a module that is on its way out must not hide the others
		table, entries := w.follow(m.self, "module.jump_entries"), w.count(m.self, "module.num_jump_entries")
		if data := w.read(table, int(min(entries, m.End-m.Start))*jumpEntrySize); w.err == nil {
			list = append(list, c.parseJumpTable(table, data, keyOffset)...)
		}
	}
	if w.err == nil {
		c.branches = list
	}
	return c.branches, w.err
}

func (c *catalog) parseJumpTable(at uint64, table []byte, keyOffset uint64) (list []branch) {
	for ; len(table) >= jumpEntrySize; at, table = at+jumpEntrySize, table[jumpEntrySize:] {
		b := branch{addr: at + uint64(int32(le.Uint32(table))), target: at + 4 + uint64(int32(le.Uint32(table[4:])))}
		if _, ok := c.function(b.addr); !ok { // code for start-up, which has been freed
			continue
		}
		key := le.Uint64(table[8:])
		owner := at + 8 + key&^keyFlags - keyOffset
		if s := c.before(owner); s.addr == owner && key&jumpsWhenOff == 0 && strings.HasPrefix(s.name, tracepointPrefix) {
			b.event = s.name[len(tracepointPrefix):]
		}
		list = append(list, b)
	}
	return list
}
