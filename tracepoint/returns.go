package tracepoint

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/target"
)

// GDB gives a tracepoint on an inlined function a location in each caller. Such a copy has no
// return of its own, and the caller's would pass off another value as the function's.

// functionName matches a location that is the name of a function, with any file, class or namespace.
var functionName = regexp.MustCompile(`^(?:-function +)?(?:[\w./-]+::?)*([A-Za-z_]\w*)$`)

// checkInlined returns an error if a location is not in the function that the user named.
func checkInlined(l *tracedef.Location, f *target.Function) error {
	var name []string
	for _, s := range l.Sources {
		if s.Kind == "at" {
			name = functionName.FindStringSubmatch(strings.TrimSpace(s.Text))
		}
	}
	if name == nil || len(f.Names) == 0 || slices.ContainsFunc(f.Names, func(symbol string) bool { return standsFor(symbol, name[1]) }) {
		return nil
	}
	return fmt.Errorf("%s is inlined into %q at %#x, where it has no return; trace that function, or the line after the call",
		name[1], f.Names[0], l.Addr)
}

// standsFor reports whether a symbol can be that of a function. The compiler adds suffixes and mangles,
// and a stripped library lacks the inner names, such as __libc_malloc, by which GDB may know a function.
func standsFor(symbol, name string) bool {
	plain, _, _ := strings.Cut(symbol, "@")
	return slices.Contains(strings.Split(plain, "."), name) || strings.HasSuffix(plain, "/"+name) ||
		strings.Contains(symbol, fmt.Sprint(len(name), name)) ||
		strings.HasPrefix(name, "_") && strings.HasSuffix(name, "_"+strings.TrimLeft(plain, "_"))
}

// returnID identifies what a return probe of a tracepoint waits for.
type returnID struct {
	tracepoint int
	function   uint64
}

// claimReturn reports whether a placement is the one that serves the returns of its function.
// One return is one hit, however many locations the tracepoint has there.
func (r *run) claimReturn(p *placement) bool {
	if len(p.probes) == 0 || p.probes[0].Function == nil {
		return true
	}
	id := returnID{p.compiled.Number, p.probes[0].Function.Start}
	if other := r.returns[id]; other != nil && other != p.location && !other.retired && (other.Enabled || !p.location.Enabled) {
		return false
	}
	r.returns[id] = p.location
	return true
}

// checkAllInlined refuses a tracepoint whose every location is inlined.
func checkAllInlined(placements []*placement) (err error) {
	served := map[int]bool{}
	for _, p := range placements {
		served[p.compiled.Number] = served[p.compiled.Number] || p.inlined == nil
	}
	for _, p := range placements {
		if !served[p.compiled.Number] {
			err = cmp.Or(err, fmt.Errorf("tracepoint %d cannot use $kret: %w", p.compiled.Number, p.inlined))
		}
	}
	return err
}
