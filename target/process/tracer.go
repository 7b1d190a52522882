package process

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tpserver/tpserver/native"
	"github.com/tpserver/tpserver/target"
)

// A tracer reads files outside the loop, so that threads which trap meanwhile do not wait.
type tracer struct {
	d   *debugger
	pid int
	// last spares a burst of calls to Locate a turn of the loop each.
	last atomic.Pointer[snapshot]
}

// A snapshot is what was mapped at one moment.
type snapshot struct {
	maps    []mapping
	modules []*module
	ours    []extent
	// taken is the loop's count of requests then.
	taken uint64
	at    time.Time
}

// look returns what is mapped. A program that runs can change that at any time, so an answer that is
// a moment old is as good as a new one, unless the program has been resumed or stopped since.
func (tr *tracer) look() (*snapshot, error) {
	const moment = 10 * time.Millisecond
	if last := tr.last.Load(); last != nil && last.taken == tr.d.taken.Load() && time.Since(last.at) < moment {
		return last, nil
	}
	err := tr.d.withProcess(tr.pid, func(p *process) error {
		s := p.space
		s.survey()
		tr.last.Store(&snapshot{s.maps, s.modules, slices.Clone(s.mapped), tr.d.taken.Load(), time.Now()})
		return nil
	})
	return tr.last.Load(), err
}

func (d *debugger) Tracer(pid int) (target.Tracer, error) {
	return &tracer{d: d, pid: pid}, d.withProcess(pid, func(*process) error { return nil })
}

func (tr *tracer) Markers() (list []target.Marker, err error) {
	modules, err := tr.d.loaded(tr.pid)
	for _, m := range modules {
		for _, k := range m.markers() {
			list = append(list, k.Marker)
		}
	}
	return list, err
}

func (tr *tracer) Locate(r target.Request) ([]target.Site, error) {
	if r.Watch != nil {
		return []target.Site{{Request: r}}, tr.d.withProcess(tr.pid, func(p *process) error { return p.space.checkWatch(*r.Watch) })
	}
	mapped, err := tr.look()
	if err != nil {
		return nil, err
	}
	m, err := mapped.codeAt(r.Addr)
	if err != nil {
		return nil, err
	}
	if err := m.flow().Check(r.Addr); err != nil {
		return nil, err
	}
	if !r.Return {
		site := target.Site{Request: r, PC: r.Addr}
		if k := m.markerAt(r.Addr); k != nil {
			site.Marker = &k.Marker
		}
		return []target.Site{site}, nil
	}
	function, err := m.function(r.Addr)
	if err != nil {
		return nil, fmt.Errorf("cannot find where the function at %#x returns: %w", r.Addr, err)
	}
	if len(function.Exits) == 0 {
		return nil, fmt.Errorf("the function at %#x never returns; remove $kret", r.Addr)
	}
	sites := make([]target.Site, len(function.Exits))
	whole := &target.Function{Start: slices.MinFunc(function.Parts, func(a, b [2]uint64) int { return cmp.Compare(a[0], b[0]) })[0]}
	for _, s := range m.symbols() {
		if s.Value+m.Bias <= r.Addr && r.Addr < s.Value+m.Bias+s.Size {
			whole.Names = append(whole.Names, s.Name)
		}
	}
	for i, exit := range function.Exits {
		sites[i] = target.Site{Request: r, PC: exit.Addr, Function: whole}
	}
	return sites, nil
}

func (m *module) function(addr uint64) (*native.Function, error) {
	return withFile(m, func(file io.ReaderAt) (*native.Function, error) { return m.flow().Function(file, addr) })
}

// codeAt checks that a probe can be written at addr, and returns the module there, if any.
func (s *snapshot) codeAt(addr uint64) (*module, error) {
	i := slices.IndexFunc(s.maps, func(m mapping) bool { return m.start <= addr && addr < m.end })
	switch {
	case i < 0:
		return nil, fmt.Errorf("nothing is mapped at %#x; check that GDB has the symbols of this build", addr)
	case !s.maps[i].executable || addr >= userTop ||
		slices.ContainsFunc(s.ours, func(ours extent) bool { return addr-ours.start < ours.size }):
		return nil, fmt.Errorf("%#x is not in the program's code; to trace writes to data, see \"monitor help\" on watch", addr)
	case s.maps[i].shared:
		return nil, fmt.Errorf("the code at %#x is in shared memory, where other programs would meet the probe", addr)
	}
	return moduleAt(s.modules, addr), nil
}

func (s *space) checkWatch(w target.Watch) error {
	if !slices.Contains([]int{1, 2, 4, 8}, w.Length) || w.Addr%uint64(w.Length) != 0 {
		return errors.New("a watch covers 1, 2, 4 or 8 bytes, at a multiple of that size")
	}
	if s.memory.read(w.Addr, make([]byte, w.Length)) != w.Length {
		return fmt.Errorf("cannot watch %#x, because nothing is mapped there", w.Addr)
	}
	return nil
}

func (tr *tracer) Begin(o target.RunOptions) (target.Run, error) {
	r, err := newRun(tr.d, o)
	if err != nil {
		return nil, err
	}
	var libc *module
	err = tr.d.withProcess(tr.pid, func(p *process) error {
		if err := r.begin(p); err != nil {
			return err
		}
		p.space.survey()
		libc = p.space.libc()
		return nil
	})
	if err == nil {
		libc.flow() // for the signal hooks
		err = r.populate()
	}
	if err != nil {
		return nil, errors.Join(err, r.Stop(), r.Close())
	}
	return r, nil
}
