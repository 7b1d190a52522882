package process

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/native"
	"github.com/tpserver/tpserver/target"
)

// A space is an address space. A vfork child shares its parent's.
//
// Its code has two layers of edits: the patches of probes, and over those the int3s of
// breakpoints, which go into the trampoline where an instruction has moved.
type space struct {
	d      *debugger
	memory memory
	// batch stands in for memory while the patcher works.
	batch *batch
	// via names the space in /proc.
	via target.ThreadID

	patcher        *native.Patcher
	patches, int3s edits
	// breakAt maps the address of each int3 to that of the instruction which it stands before.
	breakAt     map[uint64]uint64
	breakpoints map[breakpointID]*breakpoint
	// debugWants is what all threads have in their debug registers.
	debugWants []debugSlot

	// mapped is what we have mapped into the program.
	mapped []extent
	// gadget is the address of a syscall instruction, or 0.
	gadget uint64

	maps      []mapping
	modules   []*module
	mapsFresh bool

	run *run
}

type extent struct{ start, size uint64 }

func (d *debugger) newSpace(t *thread) *space {
	s := d.nowhere()
	s.via = t.id()
	if fd, err := unix.Open(procPath(s.via, "mem"), unix.O_RDWR|unix.O_CLOEXEC, 0); err == nil {
		s.memory = memory(fd)
	}
	return s
}

// nowhere returns a space with no memory.
func (d *debugger) nowhere() *space {
	s := &space{d: d, memory: noMemory, breakAt: map[uint64]uint64{}, breakpoints: map[breakpointID]*breakpoint{}}
	s.patcher = native.NewPatcher(s)
	return s
}

func (s *space) close() {
	_ = unix.Close(int(s.memory))
	s.memory = noMemory
}

func (s *space) holds(t *thread) bool { return t.space() == s }
func (s *space) halt() []*thread      { return s.d.halt(s.holds) }

// processes lists those that use the space, with the hidden ones last.
func (s *space) processes() (list []*process) {
	for _, p := range s.d.processes {
		switch {
		case p.space != s:
		case p.hidden:
			list = append(list, p)
		default:
			list = slices.Insert(list, 0, p)
		}
	}
	return list
}

// procPath names a file of a thread that is still there, for those of an exited leader are empty.
func (s *space) procPath(name string) string {
	if t := s.d.threads[s.via.TID]; t == nil || t.gone || !s.holds(t) {
		if threads := s.d.live(s.holds); len(threads) > 0 {
			s.via = threads[0].id()
		}
	}
	return procPath(s.via, name)
}

func (s *space) executable() string {
	path, _ := os.Readlink(s.procPath("exe"))
	return strings.TrimSuffix(path, deletedSuffix)
}

func (s *space) auxv() []byte {
	auxv, _ := os.ReadFile(s.procPath("auxv"))
	return auxv
}

// change stops the threads, and lets f alter memory or ask the patcher for other probes.
func (s *space) change(f func()) {
	s.halt()
	s.dropLostInt3s(s.int3s)
	s.int3s.undoAll(s.memory)
	if s.run != nil {
		s.run.dropUnloaded()
	}
	f()
	s.batched(s.patcher.Apply)
	s.placeBreakpoints()
	for _, t := range s.d.live(s.holds) {
		t.flush()
	}
}

// Read shows memory as it would be without us.
func (s *space) Read(addr uint64, buf []byte) int {
	n := s.code().read(addr, buf)
	s.hide(addr, buf[:n])
	return n
}

func (s *space) hide(addr uint64, buf []byte) {
	s.int3s.hide(addr, buf)
	s.patches.hide(addr, buf)
}

// Patch, Unpatch and Write are for the patcher.
func (s *space) Patch(addr uint64, data []byte) error {
	err := s.patches.apply(s.code(), addr, data)
	s.logEdits(s.patches, addr)
	return err
}

func (s *space) Unpatch(addr uint64)                  { s.patches.undo(s.code(), addr) }
func (s *space) Write(addr uint64, data []byte) error { return s.memory.write(addr, data) }

func (d *debugger) ReadMemory(pid int, addr uint64, buf []byte) (n int, err error) {
	err = d.withProcess(pid, func(p *process) error {
		if n = p.space.Read(addr, buf); n == 0 && len(buf) > 0 {
			return fmt.Errorf("cannot access memory at %#x", addr)
		}
		return nil
	})
	return n, err
}

func (d *debugger) WriteMemory(pid int, addr uint64, data []byte) error {
	return d.withProcess(pid, func(p *process) (err error) {
		const longestInstruction = 15 // a trap's patch covers only the first byte of what it moved
		s, end := p.space, addr+uint64(len(data))
		if len(s.int3s.within(addr, end))+len(s.patches.within(addr-min(addr, longestInstruction), end)) == 0 {
			return s.memory.write(addr, data)
		}
		s.change(func() {
			s.patcher.Lift(addr, end)
			err = s.memory.write(addr, data)
		})
		if s.run != nil {
			_ = s.run.recordPlacements()
		}
		return err
	})
}
