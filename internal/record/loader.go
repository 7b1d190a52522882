package record

import (
	"debug/elf"
	"encoding/binary"
	"fmt"

	"github.com/tpserver/tpserver/target"
)

// stateOffset locates r_state in struct r_debug (<link.h>). It is 0 while no library is on its way in or out.
const stateOffset = 24

// loader is a breakpoint on the function that the dynamic loader calls, for debuggers, around each change.
type loader struct {
	debugger   target.Debugger
	pid        int
	breakpoint target.Breakpoint
	// debug is the address of _r_debug, or 0 if the loader does not export it, like musl's.
	debug uint64
	// stepping says that the breakpoint is out while one thread steps past it.
	stepping bool
}

// hookLoader returns nil for a program that has no loader.
func hookLoader(d target.Debugger, pid int) (*loader, error) {
	loaded, err := d.Modules(pid)
	if err != nil {
		return nil, err
	}
	for _, m := range loaded {
		if symbols := definitions(m); symbols["_dl_debug_state"] != 0 {
			l := &loader{debugger: d, pid: pid, debug: symbols["_r_debug"]}
			l.breakpoint = target.Breakpoint{Addr: symbols["_dl_debug_state"], Length: 1}
			return l, l.hook()
		}
	}
	return nil, nil
}

// definitions returns the addresses of what a module exports. A static program, which may load
// libraries all the same, exports nothing, so its symbol table stands in.
func definitions(m target.Module) map[string]uint64 {
	f, err := elf.Open(m.File)
	if err != nil {
		return nil
	}
	defer f.Close()
	symbols, _ := f.DynamicSymbols()
	if m.Main && f.Section(".interp") == nil {
		static, _ := f.Symbols()
		symbols = append(symbols, static...)
	}
	found := map[string]uint64{}
	for _, s := range symbols {
		if s.Section != elf.SHN_UNDEF {
			found[s.Name] = m.Bias + s.Value
		}
	}
	return found
}

// busy reports whether the loader, which is at the breakpoint, has only announced a change.
func (l *loader) busy() bool {
	var state [4]byte
	if l.debug != 0 {
		_, _ = l.debugger.ReadMemory(l.pid, l.debug+stateOffset, state[:]) // failing counts as not busy
	}
	return binary.LittleEndian.Uint32(state[:]) != 0
}

func (l *loader) hook() error {
	l.stepping = false
	if err := l.debugger.Insert(l.pid, l.breakpoint); err != nil {
		return fmt.Errorf("cannot follow the loading of libraries: %w", err)
	}
	return nil
}

// stepOver moves a thread off the breakpoint while the others stay stopped. Call hook at the next stop.
func (l *loader) stepOver(thread target.ThreadID) error {
	if err := l.unhook(); err != nil {
		return err
	}
	l.stepping = true
	return l.debugger.Resume([]target.Action{{Threads: thread, Kind: target.Step}})
}

func (l *loader) unhook() error { return l.debugger.Remove(l.pid, l.breakpoint) }
