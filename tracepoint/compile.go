package tracepoint

import (
	"errors"
	"fmt"
	"math/big"
	"slices"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/internal/parallel"
	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/target"
)

func (r *run) prepareAll() ([]*placement, error) {
	placements, err := parallel.Map(r.defs.locations, r.prepare)
	if err != nil {
		return nil, err
	}
	return placements, checkAllInlined(placements)
}

// prepare locates and compiles a location. It changes nothing.
func (r *run) prepare(l *location) (*placement, error) {
	p := &placement{location: l, compiled: l.Location}
	if err := r.compile(p); err != nil {
		return nil, fmt.Errorf("tracepoint %d: %w", l.Number, err)
	}
	return p, nil
}

func (r *run) compile(p *placement) error {
	l := &p.compiled
	hit, step := r.split(l)
	uses, err := agentexpr.Uses(hit)
	if err != nil {
		return err
	}
	stepUses, err := agentexpr.Uses(step)
	if err != nil {
		return err
	}
	p.switches = switchesAny(uses) || switchesAny(stepUses)
	p.onlyPC = !uses[ir.Stack] && !slices.ContainsFunc(l.Actions, collectsBeyondPC)

	if _, kernel := r.modules.target.(target.Kernel); !kernel && (uses[ir.Task] || stepUses[ir.Task]) {
		return errors.New("$current_task exists only in the kernel; use $current_task_pid or $tid")
	}

	request := target.Request{Addr: l.Addr, Return: uses[ir.Return], Stepping: l.StepCount > 0}
	if w, bound := r.watches[l.Number]; bound {
		request.Watch = &w
	}
	if err := checkRequest(l, request, uses, stepUses); err != nil {
		return err
	}
	if request.Watch != nil && r.watcher(l.Number) != p.location {
		return nil // one write is one hit, however many locations the tracepoint has
	}
	sites, err := r.tracer.Locate(request)
	if err != nil {
		return err
	}
	if len(sites) > 0 && sites[0].Function != nil {
		if p.inlined = checkInlined(l, sites[0].Function); p.inlined != nil {
			return nil
		}
	}
	var stepProgram *agentexpr.Program
	if request.Stepping {
		if stepProgram, err = r.program(step); err != nil {
			return fmt.Errorf("while-stepping: %w", err)
		}
	}
	for _, site := range sites {
		program, err := r.program(atSite(hit, site))
		if err != nil {
			return err
		}
		p.probes = append(p.probes, &probe{Probe: &target.Probe{
			Site: site, Program: program, Steps: l.StepCount, StepProgram: stepProgram,
		}})
	}
	return nil
}

// awaitsSource reports whether a location's code depends on text that has yet to come.
func (r *run) awaitsSource(l *location) bool {
	hit, step := r.split(&l.Location)
	uses, _ := agentexpr.Uses(hit) // compiling says what is wrong
	return uses[ir.Return] && len(l.Sources) == 0 || agentexpr.NeedsSource(hit) || agentexpr.NeedsSource(step)
}

// watcher returns the location that stands for a tracepoint that is bound to a watch.
func (r *run) watcher(number int) *location {
	list := r.defs.byNumber[number]
	return list[max(0, slices.IndexFunc(list, func(l *location) bool { return !l.retired }))]
}

// split returns what a location does in a hit, and in each step after it.
func (r *run) split(l *tracedef.Location) (hit, step agentexpr.Definition) {
	return agentexpr.Definition{Condition: l.Condition, Actions: l.Actions, Sources: l.Sources, Variables: r.bindings},
		agentexpr.Definition{Actions: l.StepActions, Sources: l.Sources, Variables: r.bindings}
}

func atSite(d agentexpr.Definition, site target.Site) agentexpr.Definition {
	if d.PC = site.PC; site.Marker != nil {
		d.AtMarker, d.MarkerArgs, d.EventSize = true, site.Marker.Args, site.Marker.EventSize
	}
	return d
}

func switchesAny(uses map[ir.VariableKind]bool) bool { return uses[ir.Enable] || uses[ir.Disable] }

func collectsBeyondPC(a tracedef.Action) bool {
	return a.Mask != nil && new(big.Int).SetBit(a.Mask, amd64.RIP, 0).Sign() != 0
}

// checkRequest refuses special variables that mean nothing where the tracepoint fires.
func checkRequest(l *tracedef.Location, request target.Request, uses, stepUses map[ir.VariableKind]bool) error {
	switch {
	case request.Watch == nil && (uses[ir.WatchValue] || uses[ir.WatchPrevious]):
		return fmt.Errorf("$watch_val and $watch_prev_val need a watch; bind one with \"monitor watch %d ADDRESS LENGTH\"", l.Number)
	case request.Watch != nil && request.Return:
		return fmt.Errorf("$kret has no value at a write; remove it, or use \"monitor watch %d off\"", l.Number)
	case stepUses[ir.Return] || stepUses[ir.WatchValue] || stepUses[ir.WatchPrevious]:
		return errors.New("$kret, $watch_val and $watch_prev_val have no value in while-stepping; collect them before it")
	}
	return nil
}

// program compiles a definition, and checks that the tracepoints which it switches exist.
func (r *run) program(d agentexpr.Definition) (*agentexpr.Program, error) {
	if _, limited := r.tracer.(target.GeneralOnly); limited {
		d.Lacks = amd64.All &^ (amd64.General | amd64.PC)
	}
	program, err := r.programs.Compile(d)
	if err != nil {
		return nil, err
	}
	for _, in := range program.Code {
		if in.Op == ir.Switch && in.A.Kind == ir.Constant && !r.defs.has(int(in.A.N)) {
			return nil, fmt.Errorf("$enable or $disable is given %d, but the target has no tracepoint %[1]d; "+
				"use a number from \"info tracepoints\", of one that is not pending", int64(in.A.N))
		}
	}
	return program, nil
}
