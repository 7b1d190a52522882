package optimize

import "github.com/tpserver/tpserver/internal/ir"

// copyLength is the length of an action that does nothing but copy a range:
//
//	putmemory -> fault; jump -> next; fault: countfault; next:
const copyLength = 5

func isCopy(code []ir.Inst) bool {
	return len(code) >= copyLength && code[0].Op == ir.PutMemory && code[1].Op == ir.Jump &&
		code[2].Op == ir.Mark && code[2].Label == code[0].Label && code[3].Op == ir.CountFault &&
		code[4].Op == ir.Mark && code[4].Label == code[1].Label
}

// mergeRanges copies neighbouring ranges in one piece. If that faults, the original actions
// run, so that each range is still kept or lost on its own.
func (p *Program) mergeRanges() {
	// Only the action's own two labels may lead into the middle of what becomes cold.
	uses := make([]int, p.Labels+1)
	for _, in := range p.Code {
		if in.Op != ir.Mark {
			uses[in.Label]++
		}
	}
	alone := func(code []ir.Inst) bool { return isCopy(code) && uses[code[0].Label] == 1 && uses[code[1].Label] == 1 }

	out := make([]ir.Inst, 0, len(p.Code))
	for rest := p.Code; len(rest) > 0; {
		whole, length := rest[0], 0
		for whole.Size = 0; alone(rest[length:]); length += copyLength {
			next := &rest[length]
			if next.A != whole.A || next.Offset != whole.Offset+uint64(whole.Size) {
				break
			}
			whole.Size, whole.Also = whole.Size+next.Size, append(whole.Also, next.Item)
		}
		if length <= copyLength {
			out, rest = append(out, rest[0]), rest[1:]
			continue
		}
		end := rest[length-1]
		whole.Also, whole.Label = whole.Also[1:], p.newLabel()
		out = append(out, whole, ir.Inst{Op: ir.Jump, Label: end.Label}, ir.Inst{Op: ir.Mark, Label: whole.Label, Cold: true})
		for _, in := range rest[:length-1] {
			in.Cold = true
			out = append(out, in)
		}
		out, rest = append(out, end), rest[length:]
		p.apply(MergeRanges)
	}
	p.Code = out
}

// splitSmallRanges copies a range that fits a register by way of a value, which the
// expression can then use without reading it again.
func (p *Program) splitSmallRanges() {
	out := make([]ir.Inst, 0, len(p.Code)+len(p.Code)/copyLength)
	for _, in := range p.Code {
		if in.Op != ir.PutMemory || in.Also != nil || in.Size > 8 || in.Size&(in.Size-1) != 0 {
			out = append(out, in)
			continue
		}
		p.Values++
		out = append(out,
			ir.Inst{Op: ir.Load, Dst: p.Values, A: in.A, Offset: in.Offset, Size: in.Size, Label: in.Label, Cold: in.Cold},
			ir.Inst{Op: ir.PutValue, Item: in.Item, A: temp(p.Values), B: in.A, Offset: in.Offset, Cold: in.Cold})
		p.apply(SplitSmallRanges)
	}
	p.Code = out
}
