package process

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/tpserver/tpserver/native"
	"github.com/tpserver/tpserver/target"
)

// A tracer reads files outside the loop, so that threads which trap meanwhile do not wait.
type tracer struct {
	d   *debugger
	pid int
}

func (d *debugger) Tracer(pid int) (target.Tracer, error) {
	return tracer{d, pid}, d.withProcess(pid, func(*process) error { return nil })
}

func (tr tracer) Markers() (list []target.Marker, err error) {
	modules, err := tr.d.loaded(tr.pid)
	for _, m := range modules {
		for _, k := range m.markers() {
			list = append(list, k.Marker)
		}
	}
	return list, err
}

func (tr tracer) Locate(r target.Request) ([]target.Site, error) {
	var m *module
	err := tr.d.withProcess(tr.pid, func(p *process) (err error) {
		if r.Watch != nil {
			return p.space.checkWatch(*r.Watch)
		}
		m, err = p.space.codeAt(r.Addr)
		return err
	})
	if err != nil {
		return nil, err
	}
	if r.Watch != nil {
		return []target.Site{{Request: r}}, nil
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
	for i, exit := range function.Exits {
		sites[i] = target.Site{Request: r, PC: exit.Addr}
	}
	return sites, nil
}

func (m *module) function(addr uint64) (*native.Function, error) {
	return withFile(m, func(file io.ReaderAt) (*native.Function, error) { return m.flow().Function(file, addr) })
}

// codeAt checks that a probe can be written at addr, and returns the module there, if any.
func (s *space) codeAt(addr uint64) (*module, error) {
	s.survey()
	i := slices.IndexFunc(s.maps, func(m mapping) bool { return m.start <= addr && addr < m.end })
	switch {
	case i < 0:
		return nil, fmt.Errorf("nothing is mapped at %#x; check that GDB has the symbols of this build", addr)
	case !s.maps[i].executable || addr >= userTop ||
		slices.ContainsFunc(s.mapped, func(ours extent) bool { return addr-ours.start < ours.size }):
		return nil, fmt.Errorf("%#x is not in the program's code; to trace writes to data, see \"monitor help\" on watch", addr)
	case s.maps[i].shared:
		return nil, fmt.Errorf("the code at %#x is in shared memory, where other programs would meet the probe", addr)
	}
	return s.moduleAt(addr), nil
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

func (tr tracer) Begin(o target.RunOptions) (target.Run, error) {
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
