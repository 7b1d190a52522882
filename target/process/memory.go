package process

import (
	"bytes"
	"cmp"
	"fmt"
	"math"
	"slices"

	"golang.org/x/sys/unix"
)

const pageSize = 4096

var int3 = []byte{0xcc}

// memory is an open /proc/PID/mem, which ignores page protections. It shows our changes.
type memory int

const noMemory memory = -1

func (m memory) read(addr uint64, buf []byte) int {
	if addr > math.MaxInt64 {
		return 0
	}
	n, _ := unix.Pread(int(m), buf, int64(addr))
	return max(n, 0)
}

func (m memory) write(addr uint64, data []byte) error {
	if addr <= math.MaxInt64 {
		if n, _ := unix.Pwrite(int(m), data, int64(addr)); n == len(data) {
			return nil
		}
	}
	return fmt.Errorf("cannot write memory at %#x", addr)
}

func (m memory) word(addr uint64) (uint64, bool) {
	var word [8]byte
	ok := m.read(addr, word[:]) == len(word)
	return le.Uint64(word[:]), ok
}

// text reads a C string of at most a path's length.
func (m memory) text(addr uint64) string {
	buf := make([]byte, unix.PathMax)
	text, _, _ := bytes.Cut(buf[:m.read(addr, buf)], []byte{0})
	return string(text)
}

// An edit is a change to the program's code.
type edit struct {
	addr           uint64
	original, data []byte
}

func (e *edit) end() uint64 { return e.addr + uint64(len(e.data)) }

// intact reports whether the edit is still there. The program may have unmapped or rewritten that code.
func (e *edit) intact(m store) bool {
	now := make([]byte, len(e.data))
	return m.read(e.addr, now) == len(now) && bytes.Equal(now, e.data)
}

func (e *edit) undo(m store) {
	if e.intact(m) {
		_ = m.write(e.addr, e.original)
	}
}

// edits is a set of edits that do not overlap, in the order of their addresses.
type edits []*edit

// within returns the edits that overlap a range.
func (l edits) within(start, end uint64) edits {
	from, _ := slices.BinarySearchFunc(l, start, func(e *edit, start uint64) int {
		if e.end() <= start {
			return -1
		}
		return 1
	})
	to := from
	for to < len(l) && l[to].addr < end {
		to++
	}
	return l[from:to]
}

func (l edits) search(addr uint64) (int, bool) {
	return slices.BinarySearchFunc(l, addr, func(e *edit, addr uint64) int { return cmp.Compare(e.addr, addr) })
}

func (l *edits) apply(m store, addr uint64, data []byte) error {
	e := &edit{addr, make([]byte, len(data)), data}
	if len(l.within(addr, e.end())) > 0 {
		return fmt.Errorf("another probe has changed the code at %#x", addr)
	}
	if m.read(addr, e.original) != len(data) {
		return fmt.Errorf("cannot access memory at %#x", addr)
	}
	if err := m.write(addr, data); err != nil {
		_ = m.write(addr, e.original)
		return err
	}
	i, _ := l.search(addr)
	*l = slices.Insert(*l, i, e)
	return nil
}

func (l *edits) undo(m store, addr uint64) {
	if i, ok := l.search(addr); ok {
		(*l)[i].undo(m)
		*l = slices.Delete(*l, i, i+1)
	}
}

// undoIn undoes the edits in a copy of the memory that they were made to.
func (l edits) undoIn(m memory) {
	for _, e := range l {
		e.undo(m)
	}
}

func (l *edits) undoAll(m memory) {
	l.undoIn(m)
	*l = nil
}

// hide puts the original bytes into buf, which was read from addr.
func (l edits) hide(addr uint64, buf []byte) {
	end := addr + uint64(len(buf))
	for _, e := range l.within(addr, end) {
		from, to := max(addr, e.addr), min(end, e.end())
		if part := buf[from-addr : to-addr]; bytes.Equal(part, e.data[from-e.addr:to-e.addr]) {
			copy(part, e.original[from-e.addr:])
		}
	}
}
