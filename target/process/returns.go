package process

import (
	"slices"

	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/native"
)

// A function that ends with a tail call returns when its callee does. Rewriting the return address
// would show in backtraces and break exceptions. So the thread is stepped into the callee, whose
// exits then get a hook. That calls the server only for a thread whose stack is back at the level
// of a pending return. One that longjmp or an exception has skipped is dropped there too.

const (
	// mostReturns bounds a thread's pending returns.
	mostReturns = 1 << 20
	// sameStack is how close two addresses must be to count as parts of one stack.
	sameStack = 64 << 10
)

// A pendingReturn is a call of a probe's function that has reached a tail call.
type pendingReturn struct {
	probe *probe
	// slot is where the return address is, and to its value.
	slot, to uint64
	// in is the function that will return, or nil while the thread is on its way to one.
	in *native.Function
	// fresh says that the probe's own jump has yet to show whether it leaves the function.
	fresh bool
}

// atExit handles a settled thread before a ret, or before a jump that may end the functions of those probes.
func (t *thread) atExit(leaving []*probe) {
	s, pc, sp := t.space(), t.regs.Rip, t.regs.Rsp
	to, returns := s.word(sp), s.instructionAt(pc).Returns
	t.reviseReturns(func(r *pendingReturn) bool {
		switch {
		case r.slot != sp || r.to != to || r.in != nil && !r.in.Holds(pc):
			return false
		case returns:
			t.returned(r)
			return false
		}
		t.chasing = true
		return true
	})
	for _, p := range leaving {
		if len(t.returns) < mostReturns {
			t.returns, t.chasing = append(t.returns, pendingReturn{p, sp, to, p.function, true}), true
		}
	}
	t.publishReturns()
}

// reviseReturns keeps those that keep accepts of the returns that the stack has come back to, innermost first.
func (t *thread) reviseReturns(keep func(*pendingReturn) bool) {
	for i := len(t.returns) - 1; i >= 0; i-- {
		r := &t.returns[i]
		switch sp := t.regs.Rsp; {
		case r.slot-sp-1 < sameStack:
			return
		case sp-r.slot < sameStack && !keep(r):
			t.returns = slices.Delete(t.returns, i, i+1)
		}
	}
}

// publishReturns tells the hooks from which stack pointer on to call the server.
func (t *thread) publishReturns() {
	var limit uint64
	for n := len(t.returns); n > 0 && t.returns[n-1].probe.throttled; n-- {
		t.returns = t.returns[:n-1]
	}
	if n := len(t.returns); n > 0 {
		limit = t.returns[n-1].slot
	}
	t.space().run.buffer.Word(t.writer.Offset() + exitLimitOffset).Store(-limit)
}

// returned records a return. The frame shows the function at its exit, as those of its ret instructions do.
func (t *thread) returned(r *pendingReturn) {
	if !r.probe.throttled {
		m := t.machine(r.probe.Program.Reads)
		m.regs.General[amd64.RSP], m.regs.General[amd64.RIP] = r.slot, r.probe.PC
		t.hit(r.probe, m)
	}
}

// chase follows pending returns through one step.
func (t *thread) chase() {
	pc, sp := t.regs.Rip, t.regs.Rsp
	t.reviseReturns(func(r *pendingReturn) bool {
		switch {
		case r.in == nil && sp == r.slot+8 && pc == r.to:
			t.returned(r)
			return false
		case r.slot != sp:
			return false
		case r.in != nil && r.in.Holds(pc):
			return !r.fresh
		}
		r.in, r.fresh = t.space().run.callee(pc), false
		return true
	})
	// Where no function is known, stepping goes on to the return.
	n := len(t.returns)
	if t.chasing = n > 0 && t.returns[n-1].in == nil && !t.returns[n-1].probe.throttled; t.chasing {
		t.charge(t.returns[n-1].probe.PC, trapping)
	}
	t.publishReturns()
}

// callee hooks the exits of the function at pc and returns it, or returns nil if there is none yet.
func (r *run) callee(pc uint64) *native.Function {
	function, known := r.callees[pc]
	if known {
		return function
	}
	r.space.survey()
	m := r.space.moduleAt(pc)
	if !r.space.instructionAt(pc).Stub {
		function, _ = m.function(pc)
	}
	if r.callees[pc] = function; function == nil {
		return nil
	}
	r.d.chores = append(r.d.chores, func() {
		if !r.active() {
			return
		}
		var sites []*site
		for _, exit := range function.Exits {
			if s := r.siteFor(exit.Addr, m); !s.exit {
				s.exit, s.stale, sites = true, true, append(sites, s)
			}
		}
		_ = r.update(sites)
	})
	return function
}
