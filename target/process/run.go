package process

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/native"
	"github.com/tpserver/tpserver/target"
)

// A run is one trace run. It is over once its space no longer points to it.
type run struct {
	d       *debugger
	options target.RunOptions
	owner   *process
	space   *space
	env     native.Environment

	buffer *frames.Buffer
	memory []byte
	// file is the buffer's descriptor, or -1 if noCode says why the program does not have it.
	file   int
	noCode string
	// populator is a thread that was alive at the start.
	populator  int
	usedBlocks int
	freeBlocks []int

	sites   map[uint64]*site
	watches []*probe
	// callees has the functions that tail calls have led to, by the address where they were met.
	callees map[uint64]*native.Function
	// hooked is the module that has the signal hooks. modules is what was loaded at the last look.
	hooked  *module
	modules []*module
	// reset has the signals whose handler a probe has ever reset. owesIgnore says that SIGTRAP's still is.
	reset      uint64
	owesIgnore bool
	edited     editLog

	// mu guards what follows, and each probe's report. They are read without the loop's help.
	mu     sync.Mutex
	probes map[*target.Probe]*probe
	ended  string
}

func newRun(d *debugger, o target.RunOptions) (*run, error) {
	if o.Buffer.Size <= 0 {
		return nil, errors.New("the buffer has no size; raise trace-buffer-size")
	}
	if o.Notify == nil {
		o.Notify = func(string) {}
	}
	o.Buffer.Writers, o.Buffer.CPUs = maxWriters, possibleCPUs()
	return &run{
		d: d, options: o, file: -1, env: native.Environment{Clock: d.clock.finish(), Switches: o.Switches},
		sites: map[uint64]*site{}, probes: map[*target.Probe]*probe{}, callees: map[uint64]*native.Function{},
	}, nil
}

func (r *run) active() bool { return r.space != nil && r.space.run == r }

func (r *run) begin(p *process) error {
	s := p.space
	if s.run != nil {
		return errors.New("a trace run is going on; use tstop first")
	}
	threads := s.halt()
	switch {
	case len(threads) == 0 || p.space != s:
		return fmt.Errorf("the program has exited: %w", target.ErrGone)
	case threads[0].raw.Cs != codeSegment64:
		return errNot64
	}
	r.owner, r.space, r.env.PID, r.populator = p, s, p.pid, leastDisturbed(threads).tid
	if err := r.openBuffer(frames.NewLayout(r.options.Buffer)); err != nil {
		s.unmapAll()
		return err
	}
	s.run = r
	r.edited.add(s.int3s)
	s.patcher.KeepCalls = strings.Contains(readStatus(threads[0].id())["x86_Thread_features"], "shstk")
	for _, t := range s.d.live(s.holds) {
		t.joinRun()
	}
	r.learnHandlers()
	return nil
}

func (r *run) Buffer() *frames.Buffer { return r.buffer }

func (r *run) Add(probes []*target.Probe) error {
	return r.d.do(func() error {
		if !r.active() {
			return nil // Ended says why
		}
		added := make([]*probe, len(probes))
		for i, p := range probes {
			var err error
			if added[i], err = r.prepare(p); err != nil {
				return fmt.Errorf("tracepoint %d: %w", p.Policy.Tracepoint, err)
			}
		}
		if err := r.makeRoom(added); err != nil {
			return err
		}
		r.mu.Lock()
		for _, p := range added {
			r.probes[p.Probe] = p
		}
		r.mu.Unlock()
		err := r.update(r.enrol(added))
		if err != nil {
			_ = r.update(r.withdraw(added))
		}
		return err
	})
}

// makeRoom regroups the buffer if a probe's frames are too large for its chunks.
func (r *run) makeRoom(probes []*probe) (err error) {
	largest := slices.MaxFunc(append(probes, &probe{}), func(a, b *probe) int { return a.frameSize - b.frameSize })
	if r.buffer.Holds(largest.frameSize) {
		return nil
	}
	r.space.halt() // until the code has been generated again
	if err := r.buffer.Regroup(largest.frameSize); err != nil {
		return fmt.Errorf("tracepoint %d: %w", largest.Policy.Tracepoint, err)
	}
	for _, s := range r.sites {
		s.stale = true
	}
	return r.update(r.allSites())
}

func (r *run) Remove(probes []*target.Probe) error {
	return r.whileActive(func() error {
		var known []*probe
		for _, p := range probes {
			if r.probes[p] != nil {
				known = append(known, r.probes[p])
			}
		}
		return r.update(r.withdraw(known))
	})
}

func (r *run) Refresh() error { return r.whileActive(func() error { return r.update(r.allSites()) }) }

func (r *run) whileActive(f func() error) error {
	err := r.d.do(func() error {
		if !r.active() {
			return nil
		}
		return f()
	})
	if errors.Is(err, errClosed) {
		return nil
	}
	return err
}

func (r *run) allSites() []*site { return slices.Collect(maps.Values(r.sites)) }

func (r *run) State(p *target.Probe) target.ProbeState {
	r.mu.Lock()
	defer r.mu.Unlock()
	if known := r.probes[p]; known != nil {
		return known.report.ProbeState
	}
	return target.ProbeState{Kind: "off"}
}

func (r *run) Disassemble(p *target.Probe) (string, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	known := r.probes[p]
	if known == nil || known.report.code == nil {
		return "", errors.New("no code was generated for it: it is switched off, or the server interprets it")
	}
	return native.Disassemble(known.report.code, known.report.codeAt), nil
}

func (r *run) Ended() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.ended
}

func (r *run) Stop() error {
	return r.whileActive(func() error {
		r.end("")
		return nil
	})
}

// end takes the run out of its space. If no process is left in that, there is nothing to undo.
func (r *run) end(why string) {
	if !r.active() {
		return
	}
	r.mu.Lock()
	r.ended = why
	r.mu.Unlock()
	s := r.space
	s.change(func() {
		r.ignoreTraps()
		r.lowerSemaphores(s.memory)
		for addr := range r.sites {
			s.patcher.Set(addr, nil)
		}
		for _, t := range s.d.live(s.holds) {
			t.leaveRun()
		}
		s.run, r.sites, r.watches = nil, nil, nil
	})
	s.unmapAll()
	r.d.lease.hold(nil)
}

func (r *run) lowerSemaphores(m memory) {
	for _, s := range r.sites {
		if s.raised {
			s.marker.count(m, -1)
		}
	}
}

func (r *run) Close() (err error) {
	if r.memory != nil {
		err = unix.Munmap(r.memory)
	}
	if r.file >= 0 {
		err = errors.Join(err, unix.Close(r.file))
	}
	r.memory, r.file = nil, -1
	return err
}
