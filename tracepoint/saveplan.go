package tracepoint

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tpserver/tpserver/internal/plan"
	"github.com/tpserver/tpserver/target"
)

func (e *Experiment) savePlan(w io.Writer, pid int, args string) error {
	if args == "" {
		return errUsage
	}
	if e.options.ReadOnly {
		return errReadOnly
	}
	r, err := e.planned(pid)
	if err != nil {
		return err
	}
	if r != e.run {
		defer r.modules.close()
	}
	if r.active() {
		r.modules.survey()
	}
	p, warnings, err := plan.Make(plan.Session{
		Variables: r.defs.variables, Locations: r.defs.list(), Watches: r.watches, Modules: r.modules.list(),
		Mapped: func(addr uint64) bool {
			n, _ := e.target.ReadMemory(r.pid, addr, make([]byte, 1))
			return n == 1
		},
	})
	if err != nil {
		return err
	}
	_, p.Kernel = e.target.(target.Kernel)
	p.BufferSize, p.User, p.Notes = e.size, e.user, e.notes
	path := fileName(args)
	if err := p.Write(path); err != nil {
		return err
	}
	for _, warning := range warnings {
		fmt.Fprintf(w, "Warning: %s.\n", warning)
	}
	var numbers []int
	for _, l := range p.Locations {
		numbers = append(numbers, l.Number)
	}
	slices.Sort(numbers)
	noun := "tracepoints"
	if numbers = slices.Compact(numbers); len(numbers) == 1 {
		noun = "tracepoint"
	}
	fmt.Fprintf(w, "Saved %s %s to %s on the server's machine.\n", noun, strings.Trim(fmt.Sprint(numbers), "[]"), path)
	return nil
}

// planned returns a run of the latest definitions. If they have had none, it compiles
// them as tstart would, so that no plan holds what tstart refuses.
func (e *Experiment) planned(pid int) (*run, error) {
	if r := e.run; r != nil && len(r.defs.locations) > 0 && (r.defs == e.defs || len(e.defs.locations) == 0) {
		return r, r.checkUnplaced()
	}
	if len(e.defs.locations) == 0 {
		return nil, errors.New("the server has no tracepoint; GDB sends them only at tstart, so use tstart and then save the plan")
	}
	r, err := e.newRun(pid)
	if err == nil {
		_, err = r.prepareAll()
	}
	return r, err
}

// checkUnplaced compiles what has been defined or changed since the run last looked.
func (r *run) checkUnplaced() error {
	for _, l := range r.defs.locations {
		if p := r.placements[l.id()]; p == nil || !sameHit(p.compiled, l.Location) {
			if _, err := r.prepare(l); err != nil {
				return err
			}
		}
	}
	return nil
}

// fileName reads a name as GDB's own commands would, with optional quotes and "~/".
func fileName(typed string) string {
	if n := len(typed); n >= 2 && typed[0] == typed[n-1] && strings.Contains(`"'`, typed[:1]) {
		typed = typed[1 : n-1]
	}
	if home, err := os.UserHomeDir(); err == nil && strings.HasPrefix(typed, "~/") {
		typed = filepath.Join(home, typed[2:])
	}
	if absolute, err := filepath.Abs(typed); err == nil {
		return absolute
	}
	return typed
}
