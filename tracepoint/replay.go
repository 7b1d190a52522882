package tracepoint

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/internal/elfinfo"
	"github.com/tpserver/tpserver/internal/plan"
	"github.com/tpserver/tpserver/target"
)

// StartPlan is like Start, with a plan's definitions in place of GDB's. The locations that need
// a file which is not loaded are left for FollowPlan.
func (e *Experiment) StartPlan(pid int, b *plan.Binding) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.running() {
		return errRunning
	}
	variables, err := b.Variables()
	if err != nil {
		return err
	}
	locations, err := b.Locations()
	if err != nil {
		return err
	}
	e.defs, e.watches = newDefinitions(), map[int]watch{}
	for _, v := range variables {
		if err := e.defs.declare(v); err != nil {
			return err
		}
	}
	e.defs.planned, e.defs.awaited = locations, map[int]bool{}
	for _, l := range locations {
		e.defs.awaited[l.Number] = e.defs.awaited[l.Number] || l.Enabled
		if l.Waiting {
			continue
		}
		if l.Watch != nil {
			e.watches[l.Number] = watch{addr: l.Watch.Addr, length: l.Watch.Length}
		}
		if _, err := e.defs.define(l.Location); err != nil {
			return err
		}
	}
	return e.start(pid)
}

// FollowPlan takes a new binding of the run's plan, after files were loaded or unloaded. It plants
// the locations that can now be resolved, and removes those whose addresses no longer hold.
func (e *Experiment) FollowPlan(b *plan.Binding) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.running() {
		return nil
	}
	locations, err := b.Locations()
	if err != nil {
		return err
	}
	r := e.run
	for i, l := range locations {
		if old := r.defs.planned[i]; !old.Waiting && (l.Waiting || l.Addr != old.Addr) {
			err = errors.Join(err, r.retire(locationID{old.Number, old.Addr}))
		}
	}
	for i, l := range locations {
		if old := r.defs.planned[i]; !l.Waiting && (old.Waiting || !sameHit(old.Location, l.Location)) {
			err = errors.Join(err, r.admit(l))
		}
	}
	r.defs.planned = locations
	return err
}

// retire takes a location out of the program. Its definition stays, for the frames that it made.
func (r *run) retire(id locationID) error {
	if p := r.placements[id]; p != nil {
		probes := p.probes
		p.probes, p.location.retired = nil, true
		return r.unplant(probes)
	}
	return nil
}

func (r *run) admit(l plan.Resolved) error {
	defined, err := r.defs.define(l.Location)
	if err != nil {
		return err
	}
	if l.Watch != nil {
		if err := checkWatch(*l.Watch); err != nil {
			return fmt.Errorf("tracepoint %d: %w", l.Number, err)
		}
		r.watches[l.Number] = *l.Watch
	}
	return r.add(defined)
}

// foresee checks the locations that wait for a file, as far as that is possible without it. A run
// cannot gain switches, and a stream cannot make room for larger frames, so it returns their needs.
func (r *run) foresee() (largestFrame int, switches bool, err error) {
	anyMarker := &target.Marker{Args: slices.Repeat([]elfinfo.Arg{{Kind: elfinfo.Const, Size: 8}}, markerArgs)}
	for _, l := range r.defs.planned {
		if !l.Waiting {
			continue
		}
		hit, step := r.split(&l.Location)
		for _, d := range []agentexpr.Definition{atSite(hit, target.Site{Marker: anyMarker}), step} {
			program, err := r.program(d)
			if err != nil {
				return 0, false, fmt.Errorf("tracepoint %d: %w", l.Number, err)
			}
			uses, _ := agentexpr.Uses(d) // it has compiled
			largestFrame, switches = max(largestFrame, program.Shape.Size), switches || switchesAny(uses)
		}
	}
	return largestFrame, switches, nil
}
