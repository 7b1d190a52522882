// Package optimize improves the IR of a hit. Jumps go forward and a value does not change once
// it has been used, so each pass is a single sweep.
package optimize

import (
	"slices"
	"strings"

	"github.com/tpserver/tpserver/internal/ir"
)

// Rules is a set of optimisations.
type Rules uint32

// The optimisations.
const (
	FoldConstants Rules = 1 << iota
	FoldBranches
	FoldFaults
	Identities
	ReduceStrength
	Reassociate
	FoldAddresses
	KnownBits
	DemandedBits
	FuseCompares
	ShareValues
	ShareLoads
	ThreadJumps
	InvertBranches
	DropDeadValues
	MergeRanges
	SplitSmallRanges

	AllRules = SplitSmallRanges<<1 - 1
)

var ruleNames = strings.Fields(`FoldConstants FoldBranches FoldFaults Identities ReduceStrength Reassociate
	FoldAddresses KnownBits DemandedBits FuseCompares ShareValues ShareLoads ThreadJumps InvertBranches
	DropDeadValues MergeRanges SplitSmallRanges`)

func (r Rules) String() string {
	var names []string
	for i, name := range ruleNames {
		if r&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return strings.Join(names, "|")
}

// Program is code whose values count up to Values, and whose labels count up to Labels.
type Program struct {
	Code           []ir.Inst
	Values, Labels int
	Applied        Rules

	// window is how many earlier results are searched for one to reuse.
	window  int
	changed bool
}

const (
	shareWindow = 64
	// maxRounds bounds the time spent on contrived code. What GDB emits settles in a few.
	maxRounds = 12
)

// Run optimises p. It reports false if the result would have more than ir.MaxLive values at once.
func Run(p Program) (Program, bool) {
	// Sharing a value keeps it alive for longer, so it is the first thing to give up.
	for _, window := range [...]int{shareWindow, 0} {
		attempt := p
		attempt.Code, attempt.window = slices.Clone(p.Code), window
		attempt.settle()
		attempt.mergeRanges()
		attempt.splitSmallRanges()
		if attempt.changed {
			attempt.settle()
		}
		attempt.renumber()
		if ir.Pressure(attempt.Code, attempt.Values) <= ir.MaxLive {
			return attempt, true
		}
	}
	return p, false
}

func (p *Program) settle() {
	for range maxRounds {
		length := len(p.Code)
		p.changed = false
		p.simplify()
		p.prune()
		p.straighten()
		if !p.changed && len(p.Code) == length {
			return
		}
	}
	// The last rearrangement may have left code that nothing reaches, which eBPF does not allow.
	p.simplify()
	p.prune()
}

func (p *Program) apply(rule Rules) { p.Applied, p.changed = p.Applied|rule, true }

func (p *Program) newLabel() ir.Label {
	p.Labels++
	return ir.Label(p.Labels)
}

func temp(n int) ir.Operand { return ir.Operand{Kind: ir.Temp, N: uint64(n)} }

// renumber closes the gaps among values and labels.
func (p *Program) renumber() {
	values, labels := make([]int, p.Values+1), make([]ir.Label, p.Labels+1)
	p.Values, p.Labels = 0, 0
	for i := range p.Code {
		in := &p.Code[i]
		for _, operand := range [...]*ir.Operand{&in.A, &in.B} {
			if operand.Kind == ir.Temp {
				*operand = temp(values[operand.N])
			}
		}
		if in.Dst != 0 && values[in.Dst] == 0 {
			p.Values++
			values[in.Dst] = p.Values
		}
		if in.Label != 0 && labels[in.Label] == 0 {
			labels[in.Label] = p.newLabel()
		}
		in.Dst, in.Label = values[in.Dst], labels[in.Label]
	}
}
