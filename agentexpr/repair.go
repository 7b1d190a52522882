package agentexpr

import (
	"slices"

	"github.com/tpserver/tpserver/internal/tracedef"
)

// repair undoes a fault of GDB's compiler. In "$n = x", where x is in memory or a register,
// GDB emits setv before the instructions that fetch x:
//
//	address; setv; ref; ext            stores the address
//	setv; reg; ext                     stores whatever was on the stack
//	address; setv; tracev; const; trace   in "collect", stores the address
//	address; setv; pop                 before a comma, stores the address
//
// Correct code can look the same, as in "*($n = &x)", but only if the assignment is in
// parentheses. So the source text decides, and what it leaves in doubt is refused.
func repair(e expression, source func(variable uint64) assignments) (expression, error) {
	var out expression
	for i := 0; i < len(e); {
		if e[i].op != opSetv {
			out, i = append(out, e[i]), i+1
			continue
		}
		// "$a = $b = x" makes several stores in a row.
		end := i + 1
		for e.is(end, opSetv) || e.is(end, opTracev) && e[end].n == e[end-1].n {
			end++
		}
		stores, fetch := e[i:end], fetchLength(e[end:])
		traced := e.is(end, opConst) && e.is(end+1, opTrace)
		text := source(e[i].n)
		switch {
		case e[end-1].op == opSetv && e.is(end, opPop) && text.doubtful:
			return nil, errEarlySetv
		case fetch == 0 && !traced, text.nested && !text.doubtful:
			out = append(out, stores...)
		case text.nested && i > 0:
			return nil, errEarlySetv
		case !traced:
			out, end = slices.Concat(out, e[end:end+fetch], stores), end+fetch
		case e[end].n == 8:
			load := expression{{op: opTraceQuick, n: 8}, {op: opRef, n: 8}}
			out, end = slices.Concat(out, load, stores, expression{{op: opPop}}), end+2
		default: // nothing says whether a narrower value is signed
			return nil, errEarlySetv
		}
		i = end
	}
	return out, nil
}

// NeedsSource reports whether d has an assignment that may need repair, and lacks the text of one to that variable.
func NeedsSource(d Definition) bool {
	stores, suspect := map[uint64]int{}, map[uint64]bool{}
	for _, action := range append([]tracedef.Action{{Code: d.Condition}}, d.Actions...) {
		e, _ := decode(action.Code) // Compile says what is wrong
		for i, in := range e {
			if in.op == opSetv {
				stores[in.n]++
				suspect[in.n] = suspect[in.n] || !e.is(i+1, opEnd)
			}
		}
	}
	for n, count := range stores {
		if suspect[n] && d.assignments(n).count < count {
			return true
		}
	}
	return false
}

// fetchLength counts the instructions at the start of e that turn a place into its value.
func fetchLength(e expression) int {
	var n int
	switch {
	case e.is(0, opReg), e.is(0, opRef):
		n = 1
	case e.is(0, opTraceQuick) && e.is(1, opRef):
		n = 2
	default:
		return 0
	}
	if e.is(n, opExt) || e.is(n, opZeroExt) && e.is(0, opReg) {
		n++
	}
	return n
}
