package process

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/tpserver/tpserver/internal/parallel"
	"github.com/tpserver/tpserver/native"
	"github.com/tpserver/tpserver/target"
)

// A probe is a target.Probe in a run.
type probe struct {
	*target.Probe
	module    *module
	frameSize int
	// function is set if the probe is at a jump by which that function may end.
	function *native.Function
	// throttled keeps the probe out of the program for the rest of the run.
	throttled bool
	// watched is the last value of a watch probe's memory, and bucket its throttle.
	watched uint64
	bucket  bucket

	report struct {
		target.ProbeState
		code   []byte
		codeAt uint64
	}
}

// A site is an instruction with probes.
type site struct {
	addr   uint64
	module *module
	// probes has all that were added, and live those that the program has now.
	probes, live []*probe
	// hook keeps the copy of the signal state. exit says that pending returns may end here.
	hook *native.Body
	exit bool
	// stale says that the site must be planted again, even if live stays the same.
	stale bool
	want  *native.Want
	// interpreted says that the server does the work, and unmoved that the site is an int3 like a breakpoint's.
	interpreted, unmoved bool

	marker *marker
	raised bool
	bucket bucket
}

// busy reports whether a thread must not pass the site unnoticed.
func (s *site) busy() bool { return len(s.live) > 0 || s.exit }

func (s *space) siteAt(addr uint64) *site {
	if s.run == nil {
		return nil
	}
	if site := s.run.sites[addr]; site != nil && site.busy() {
		return site
	}
	return nil
}

func (s *space) probed(addr uint64) bool     { return s.siteAt(addr) != nil }
func (s *space) interprets(addr uint64) bool { return s.probed(addr) && s.siteAt(addr).interpreted }
func (s *space) needsInt3(addr uint64) bool  { return s.probed(addr) && s.siteAt(addr).unmoved }

func (r *run) prepare(p *target.Probe) (added *probe, err error) {
	added = &probe{Probe: p, frameSize: p.Program.Shape.Size}
	added.report.Kind, added.report.Detail = "off", "disabled"
	if p.StepProgram != nil {
		added.frameSize = max(added.frameSize, p.StepProgram.Shape.Size)
	}
	if p.Watch != nil {
		return added, nil
	}
	if added.module = r.space.moduleAt(p.PC); p.Return && !r.space.instructionAt(p.PC).Returns {
		added.function, err = added.module.function(p.Addr)
	}
	return added, err
}

func (r *run) siteFor(addr uint64, m *module) *site {
	if r.sites[addr] == nil {
		r.sites[addr] = &site{addr: addr, module: m, marker: m.markerAt(addr)}
	}
	return r.sites[addr]
}

// enrol adds probes to their sites, and returns those for update.
func (r *run) enrol(probes []*probe) (sites []*site) {
	r.followModules()
	for _, p := range probes {
		if p.Watch != nil {
			r.watches = append(r.watches, p)
			p.watched = r.space.watchedValue(*p.Watch)
			continue
		}
		s := r.siteFor(p.PC, p.module)
		s.probes, sites = append(s.probes, p), append(sites, s)
	}
	return append(sites, r.hook()...)
}

// withdraw is the opposite of enrol.
func (r *run) withdraw(probes []*probe) (sites []*site) {
	for _, p := range probes {
		this := func(other *probe) bool { return other == p }
		r.watches = slices.DeleteFunc(r.watches, this)
		if s := r.sites[p.PC]; s != nil && p.Watch == nil {
			s.probes, sites = slices.DeleteFunc(s.probes, this), append(sites, s)
		}
	}
	return sites
}

// wanted reports whether a probe belongs in the program now.
func (r *run) wanted(p *probe) bool {
	return !p.throttled && (r.options.Switches || r.buffer.On(p.Policy.Tracepoint))
}

// A replanting is what a site is to become.
type replanting struct {
	*site
	next []*probe
	want *native.Want
}

// update makes the program match the sites' probes, and the watches. The code
// is generated first, so that the threads stand still only while it is written.
func (r *run) update(sites []*site) (err error) {
	slices.SortFunc(sites, func(a, b *site) int { return cmp.Compare(a.addr, b.addr) })
	var changes []replanting
	for _, s := range slices.Compact(sites) {
		next := slices.DeleteFunc(slices.Clone(s.probes), func(p *probe) bool { return !r.wanted(p) })
		if !s.stale && slices.Equal(next, s.live) {
			continue
		}
		changes = append(changes, replanting{site: s, next: next})
	}
	compiler := &native.Compiler{Environment: &r.env}
	changes, err = parallel.Map(changes, func(c replanting) (_ replanting, err error) {
		if c.want, err = r.generate(compiler, c.site, c.next); err != nil {
			err = fmt.Errorf("tracepoint %d: %w", c.next[len(c.next)-1].Policy.Tracepoint, err)
		}
		return c, err
	})
	if err != nil || !r.active() {
		return err
	}
	r.space.change(func() {
		for _, c := range changes {
			if r.active() && r.sites[c.addr] == c.site {
				r.replant(c)
			}
		}
	})
	if !r.active() {
		return nil
	}
	return errors.Join(r.recordPlacements(), r.recordWatches())
}

// generate returns what the patcher is to plant for these probes, or nil.
func (r *run) generate(compiler *native.Compiler, s *site, probes []*probe) (*native.Want, error) {
	if r.noCode != "" || len(probes) == 0 && s.hook == nil && !s.exit {
		return nil, nil
	}
	want := &native.Want{Module: s.module.flow(), Body: s.hook, JumpOnly: len(probes) == 0 && !s.exit}
	hits := make([]native.Hit, len(probes))
	for i, p := range probes {
		hits[i] = native.Hit{Program: p.Program, Policy: &p.Policy}
		if p.Steps > 0 {
			return &native.Want{Module: want.Module, Trap: "while-stepping needs the server"}, nil
		} else if p.function != nil {
			return &native.Want{Module: want.Module, Trap: "the server follows this tail call to its return"}, nil
		}
	}
	if len(hits) > 0 {
		body, err := compiler.Compile(hits)
		if err != nil {
			return nil, err
		}
		want.Body = native.Join(want.Body, body)
	}
	if s.exit {
		want.Body = native.Join(want.Body, native.ExitHook(exitLimitOffset))
	}
	if r.d.TrapOnly && !want.JumpOnly {
		want.Trap = "--trap-only"
	}
	return want, nil
}

func (r *run) replant(c replanting) {
	s := c.site
	for _, p := range s.live {
		if !slices.Contains(c.next, p) && !p.throttled {
			r.setState(p, "off", "disabled")
		}
	}
	s.live, s.want, s.stale = c.next, c.want, false
	r.space.patcher.Set(s.addr, c.want)
	if raise := len(s.live) > 0; raise != s.raised {
		s.marker.count(r.space.memory, map[bool]int{true: 1, false: -1}[raise])
		s.raised = raise
	}
	if len(s.probes) == 0 && s.hook == nil && !s.exit {
		delete(r.sites, s.addr)
	}
}

// placeInt3s serves the sites that the patcher could not.
func (r *run) placeInt3s() {
	for _, s := range r.sites {
		s.unmoved = s.busy() && !r.space.patcher.Placement(s.addr).Moved
		if s.interpreted = s.unmoved || s.want != nil && s.want.Body == nil; s.unmoved {
			_ = r.space.placeInt3(s.addr)
		}
	}
}

// recordPlacements notes how the probes are planted, and fails for one that is not.
func (r *run) recordPlacements() (err error) {
	patcher := r.space.patcher
	for _, s := range r.sites {
		if len(s.live) == 0 {
			continue
		}
		placement, kind := patcher.Placement(s.addr), "trap"
		switch _, placed := r.space.breakAt[s.addr]; {
		case placement.Jump:
			kind = "jump"
		case s.unmoved && !placed:
			err = fmt.Errorf("tracepoint %d: cannot write a probe at %#x", s.live[0].Policy.Tracepoint, s.addr)
		case s.unmoved:
			placement.Detail = "interpreted: " + cmp.Or(r.noCode, placement.Detail)
		}
		for _, p := range s.live {
			r.setState(p, kind, placement.Detail)
			if placement.BodyAt != 0 {
				r.mu.Lock()
				p.report.code, p.report.codeAt = s.want.Body.Code, placement.BodyAt
				r.mu.Unlock()
			}
		}
	}
	return err
}

func (r *run) setState(p *probe, kind, detail string) {
	r.mu.Lock()
	changed := p.report.Kind != kind || p.report.Detail != detail
	p.report.Kind, p.report.Detail = kind, detail
	r.mu.Unlock()
	if changed {
		r.d.Log.Debug("probe", "tracepoint", p.Policy.Tracepoint, "address", fmt.Sprintf("%#x", p.PC), "kind", kind, "detail", detail)
	}
}

// followModules notices libraries that have come or gone.
func (r *run) followModules() {
	if r.space.survey(); !slices.Equal(r.modules, r.space.modules) {
		first := r.modules == nil
		if r.modules = r.space.modules; !first {
			_ = r.update(r.hook())
		}
	}
}

// dropUnloaded forgets the sites whose code has gone, also if the same library has come back since.
func (r *run) dropUnloaded() {
	s := r.space
	s.survey()
	gone := map[*module]bool{}
	for _, site := range r.sites {
		m := site.module
		if _, checked := gone[m]; m == nil || !checked {
			start, end := site.addr, site.addr+1
			if m != nil {
				start, end = m.Start, m.End
			}
			patches := s.patches.within(start, end)
			gone[m] = m != nil && !slices.Contains(s.modules, m) || len(patches) > 0 && !patches[0].intact(s.memory)
		}
		if gone[m] && len(s.maps) > 0 {
			for _, p := range site.probes {
				r.setState(p, "unloaded", "its code is no longer there")
			}
			s.patcher.Set(site.addr, nil)
			delete(r.sites, site.addr)
			clear(r.callees)
		}
	}
}
