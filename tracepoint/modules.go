package tracepoint

import (
	"bytes"
	"debug/elf"
	"os"
	"slices"

	"github.com/tpserver/tpserver/internal/elfinfo"
	"github.com/tpserver/tpserver/target"
)

// modules remembers every module that was seen during a run, and holds its file open, so that
// constants can be read after the library or the whole program has gone.
type modules struct {
	target target.Target
	pid    int
	seen   []*module
}

type module struct {
	target.Module
	file *os.File
	// constant has the segments that are not writable, once parsed is set.
	constant []*elf.Prog
	parsed   bool
}

func sameModule(a, b target.Module) bool {
	return a.Start == b.Start && a.BuildID == b.BuildID && a.Path == b.Path
}

// survey puts what is loaded now at the end. A process that has gone has nothing to add.
func (ms *modules) survey() {
	loaded, _ := ms.target.Modules(ms.pid)
	if main := slices.IndexFunc(loaded, func(m target.Module) bool { return m.Main }); main >= 0 && ms.replacedBy(loaded[main]) {
		return
	}
	for _, m := range loaded {
		if i := slices.IndexFunc(ms.seen, func(old *module) bool { return sameModule(old.Module, m) }); i >= 0 {
			known := ms.seen[i]
			ms.seen = append(slices.Delete(ms.seen, i, i+1), known)
			continue
		}
		file, _ := os.Open(m.File) // without one, its constants are unavailable
		ms.seen = append(ms.seen, &module{Module: m, file: file})
	}
}

// replacedBy reports whether the process has executed another program since the run began.
func (ms *modules) replacedBy(main target.Module) bool {
	return slices.ContainsFunc(ms.seen, func(m *module) bool { return m.Main && !sameModule(m.Module, main) })
}

func (ms *modules) list() []target.Module {
	list := make([]target.Module, len(ms.seen))
	for i, m := range ms.seen {
		list[i] = m.Module
	}
	return list
}

// at returns the module at an address, or nil if there was none or more than one.
func (ms *modules) at(addr uint64) (found *module) {
	for _, m := range ms.seen {
		if m.Start <= addr && addr < m.End {
			if found != nil {
				return nil
			}
			found = m
		}
	}
	return found
}

func (ms *modules) loaded(m *module) bool {
	now, _ := ms.target.Modules(ms.pid)
	return slices.ContainsFunc(now, func(other target.Module) bool { return sameModule(m.Module, other) })
}

// readConstant reads memory that was the same in every frame. That is a read-only segment of a
// module's file, unless the program has changed its copy. Where the file is not at hand, as for
// the kernel, it is the live memory of the sections that GDB has named.
func (ms *modules) readConstant(addr uint64, buf []byte, sections []Range) int {
	m := ms.at(addr)
	if m == nil {
		return 0
	}
	linked := addr - m.Bias
	segments := m.segments()
	for _, p := range segments {
		if offset := linked - p.Vaddr; offset < p.Filesz {
			n, _ := p.ReadAt(buf[:min(uint64(len(buf)), p.Filesz-offset)], int64(offset))
			return ms.unchanged(m, addr, buf[:n])
		}
	}
	if len(segments) > 0 || !m.Main || !ms.loaded(m) {
		return 0
	}
	for _, s := range sections {
		if s.Start <= linked && linked < s.End {
			n, _ := ms.target.ReadMemory(ms.pid, addr, buf[:min(uint64(len(buf)), s.End-linked)])
			return n
		}
	}
	return 0
}

// unchanged returns how many of the file's bytes the program does not contradict.
func (ms *modules) unchanged(m *module, addr uint64, data []byte) int {
	live := make([]byte, len(data))
	n, _ := ms.target.ReadMemory(ms.pid, addr, live)
	if bytes.Equal(live[:n], data[:n]) || !ms.loaded(m) {
		return len(data)
	}
	same := 0
	for live[same] == data[same] {
		same++
	}
	return same
}

func (m *module) segments() []*elf.Prog {
	if m.parsed || m.file == nil {
		return m.constant
	}
	m.parsed = true
	f, err := elf.NewFile(m.file)
	if err != nil || elfinfo.BuildID(f) != m.BuildID {
		return nil
	}
	for _, p := range f.Progs {
		if p.Type == elf.PT_LOAD && p.Flags&elf.PF_W == 0 {
			m.constant = append(m.constant, p)
		}
	}
	return m.constant
}

func (ms *modules) close() {
	for _, m := range ms.seen {
		if m.file != nil {
			_ = m.file.Close() // it was only read
		}
	}
}
