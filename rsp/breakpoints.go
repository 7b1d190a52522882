package rsp

import (
	"fmt"
	"slices"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/rsp/internal/osdata"
	"github.com/tpserver/tpserver/rsp/internal/packet"
	"github.com/tpserver/tpserver/target"
)

type breakpointID struct {
	pid  int
	kind target.BreakpointKind
	addr uint64
}

func (s *session) parseBreakpoint(in *packet.Scanner) (target.Breakpoint, breakpointID, error) {
	b, known := in.Breakpoint()
	// Told that read watchpoints are unknown, GDB makes do with access watchpoints.
	if !known || b.Kind == target.ReadWatch {
		return b, breakpointID{}, errEmptyReply
	}
	if err := in.End(); err != nil {
		return b, breakpointID{}, err
	}
	pid, err := s.process()
	return b, breakpointID{pid, b.Kind, b.Addr}, err
}

func (s *session) insertBreakpoint(in *packet.Scanner) error {
	b, id, err := s.parseBreakpoint(in)
	if err != nil {
		return err
	}
	for _, code := range slices.Concat(b.Conditions, b.Commands) {
		if err := agentexpr.Check(code); err != nil {
			return fmt.Errorf("the breakpoint at %#x: %w", b.Addr, err)
		}
	}
	// An int3 in data would be a write by another name.
	if s.ReadOnly && s.kernel == nil && b.Kind == target.Software && !osdata.IsCode(id.pid, b.Addr) {
		return fmt.Errorf("--read-only forbids a breakpoint at %#x, which is not code", b.Addr)
	}
	if err := s.debugger.Insert(id.pid, b); err != nil {
		return err
	}
	if delete(s.persistent, id); b.Persistent && len(b.Commands) > 0 {
		s.persistent[id] = true
	}
	return nil
}

func (s *session) removeBreakpoint(in *packet.Scanner) error {
	b, id, err := s.parseBreakpoint(in)
	if err != nil {
		return err
	}
	delete(s.persistent, id)
	return s.debugger.Remove(id.pid, b)
}

func (s *session) hasPersistent(pid int) bool {
	for id := range s.persistent {
		if id.pid == pid {
			return true
		}
	}
	return false
}
