package process

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
)

// A machine shows a settled thread to the interpreter.
type machine struct {
	t     *thread
	regs  *amd64.Registers
	stamp frames.Stamp
	// value and previous are those of a watch.
	value, previous uint64
}

func (t *thread) machine(groups amd64.Groups) *machine {
	regs, _ := t.registers(groups)
	return &machine{t: t, regs: regs}
}

func (m *machine) Registers() *amd64.Registers { return m.regs }

// ReadMemory respects page protections, as generated code does.
func (m *machine) ReadMemory(addr uint64, buf []byte) int {
	if len(buf) == 0 {
		return 0
	}
	n, err := unix.ProcessVMReadv(m.t.tid, []unix.Iovec{{Base: &buf[0], Len: uint64(len(buf))}},
		[]unix.RemoteIovec{{Base: uintptr(addr), Len: len(buf)}}, 0)
	if errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.EPERM) {
		return m.t.space().Read(addr, buf)
	}
	m.t.space().hide(addr, buf[:max(n, 0)])
	return max(n, 0)
}

func (m *machine) Context(kind ir.VariableKind) uint64 {
	switch clock := &m.t.space().run.env.Clock; kind {
	case ir.Clock:
		return clock.At(amd64.TSC())
	case ir.Timestamp:
		return (clock.At(amd64.TSC()) + clock.Epoch) / 1000
	case ir.Cycles:
		return amd64.TSC()
	case ir.CPU:
		return uint64(m.stamp.CPU)
	case ir.PID:
		return uint64(m.t.process.pid)
	case ir.TID:
		return uint64(m.t.tid)
	case ir.WatchValue:
		return m.value
	case ir.WatchPrevious:
		return m.previous
	}
	return 0
}

// interpret runs a program for the machine's thread, and reports whether the hit was admitted.
func (m *machine) interpret(program *agentexpr.Program, policy *frames.Policy) bool {
	t, r := m.t, m.t.space().run
	switch {
	case t.process != r.owner || !r.buffer.Open(policy):
		return false
	case !t.writes: // there are more threads than blocks
		r.buffer.Word(frames.CounterOffset(policy.Source, frames.Hits)).Add(1)
		r.buffer.Word(frames.CounterOffset(policy.Source, frames.Drops)).Add(1)
		return false
	}
	m.stamp = frames.Stamp{CPU: readStat(t.id()).cpu, TID: t.tid, Ticks: amd64.TSC()}
	return program.Interpret(m, r.buffer, t.writer, policy, m.stamp)
}

// fire runs the probes at a settled thread's PC, unless they have run.
func (t *thread) fire() {
	if t.fired {
		return
	}
	if t.fired = true; !t.returnedToProbe() {
		t.interpretSite(0)
	}
	t.flush()
}

// interpretSite runs the probes at the PC from that one on.
func (t *thread) interpretSite(first int) {
	site := t.space().siteAt(t.regs.Rip)
	if site == nil {
		return
	}
	var leaving []*probe
	for _, p := range site.live[min(first, len(site.live)):] {
		if p.function != nil {
			leaving = append(leaving, p)
		} else {
			t.hit(p, t.machine(p.Program.Reads))
		}
	}
	if t.writes && (site.exit || len(leaving) > 0) {
		t.atExit(leaving)
	}
}

// A series is the steps that remain after a hit with while-stepping.
type series struct {
	probe *probe
	left  uint64
	// last says that the hit used up the pass count.
	last bool
}

func (t *thread) hit(p *probe, m *machine) {
	if p.Steps == 0 {
		m.interpret(p.Program, &p.Policy)
		return
	}
	// The pass count must not end the run before the steps have been recorded, so it is kept here.
	policy, passes := p.Policy, t.space().run.buffer.Word(frames.CounterOffset(p.Policy.PassSource, frames.Passes))
	policy.PassCount = 0
	if limit := p.Policy.PassCount; (limit == 0 || passes.Load() < limit) && m.interpret(p.Program, &policy) {
		t.series = append(t.series, series{p, p.Steps, passes.Add(1) == limit})
	}
}

// followed reports whether a probe needs the thread to be stepped.
func (t *thread) followed() bool { return len(t.series) > 0 || t.chasing }

// follow does what probes need after a step.
func (t *thread) follow() {
	if t.inSyscall() {
		return
	}
	if t.chasing {
		t.chase()
	}
	for i := range t.series {
		s, buffer := &t.series[i], t.space().run.buffer
		if program := s.probe.StepProgram; program != nil {
			t.machine(program.Reads).interpret(program, &s.probe.StepPolicy)
		}
		if s.left--; !buffer.Open(&s.probe.Policy) {
			s.left = 0
		}
		if s.left == 0 && s.last {
			buffer.Stop(frames.StopPassCount, s.probe.Policy.Tracepoint)
		}
	}
	t.series = slices.DeleteFunc(t.series, func(s series) bool { return s.left == 0 })
}
