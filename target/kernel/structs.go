package kernel

import (
	"errors"
	"fmt"
	"strings"

	"github.com/cilium/ebpf/btf"
)

var errNoBTF = errors.New("the kernel does not describe its types; use one with CONFIG_DEBUG_INFO_BTF")

// walker follows the kernel's own structures, whose layout it takes from BTF.
// After an error, every step returns 0.
type walker struct {
	k   *kernel
	err error
}

// offset locates a member, given as in "perf_event.hw.prev_count".
func (w *walker) offset(path string) uint64 {
	if w.err != nil {
		return 0
	}
	spec, err := w.k.types.Kernel()
	if err != nil {
		w.err = errNoBTF
		return 0
	}
	names := strings.Split(path, ".")
	candidates, _ := spec.AnyTypesByName(names[0])
	for _, t := range candidates {
		if offset, ok := memberOffset(t, names[1:]); ok {
			return offset
		}
	}
	w.err = fmt.Errorf("this kernel has no %s", path)
	return 0
}

func memberOffset(t btf.Type, names []string) (uint64, bool) {
	if len(names) == 0 {
		return 0, true
	}
	var members []btf.Member
	switch t := btf.UnderlyingType(t).(type) {
	case *btf.Struct:
		members = t.Members
	case *btf.Union:
		members = t.Members
	case *btf.Array:
		return memberOffset(t.Type, names)
	}
	for _, m := range members {
		rest := names
		if m.Name == names[0] {
			rest = names[1:]
		} else if m.Name != "" {
			continue
		}
		if offset, ok := memberOffset(m.Type, rest); ok {
			return uint64(m.Offset.Bytes()) + offset, true
		}
	}
	return 0, false
}

func (w *walker) read(addr uint64, size int) []byte {
	buf := make([]byte, size)
	if w.err == nil {
		w.err = w.k.open()
	}
	if w.err == nil {
		w.err = w.k.memory.readAll(addr, buf)
	}
	return buf
}

func (w *walker) word(addr uint64) uint64 { return le.Uint64(w.read(addr, 8)) }

// follow reads a 64-bit member of the structure at addr, then one of the structure that it points to, and so on.
func (w *walker) follow(addr uint64, paths ...string) uint64 {
	for _, path := range paths {
		addr = w.word(addr + w.offset(path))
	}
	return addr
}

// count reads a 32-bit member.
func (w *walker) count(addr uint64, path string) uint64 {
	return uint64(le.Uint32(w.read(addr+w.offset(path), 4)))
}

// perfEvent returns the address of the struct perf_event behind one of the server's descriptors.
func (w *walker) perfEvent(fd int) uint64 {
	var task uint64
	if w.err == nil {
		w.err = w.k.open()
	}
	if w.err == nil {
		task, _, w.err = w.k.memory.self()
	}
	files := w.follow(task, "task_struct.files", "files_struct.fdt", "fdtable.fd")
	return w.follow(w.word(files+8*uint64(fd)), "file.private_data")
}

// kprobeMisses returns how often the kernel skipped the kprobe behind a perf event: because the CPU
// was in another, or for want of a record of the call to return from. Linux 6.1 has no interface for that.
func (w *walker) kprobeMisses(fd int) uint64 {
	event := w.follow(w.perfEvent(fd), "perf_event.tp_event") - w.offset("trace_probe_event.call")
	probe := w.follow(event, "trace_probe_event.probes.next") - w.offset("trace_kprobe.tp.list")
	return w.follow(probe, "trace_kprobe.rp.kp.nmissed") + w.count(probe, "trace_kprobe.rp.nmissed")
}
