package agentexpr

import (
	"slices"

	"github.com/tpserver/tpserver/internal/ir"
)

// makeAtomic finds each update of a shared variable that only adds to it, such as "$n += x" or
// "$n = x + $n - y". It lets the sum start from 0, and adds that to the variable in one step,
// so that no update is lost between threads.
func makeAtomic(e expression) expression {
	for get := 0; get < len(e); get++ {
		if e[get].op != opGetv || e[get].variable.Kind > ir.PerCPU {
			continue
		}
		from := get + 1
		if e.is(from, opCollectValue) {
			from++
		}
		if set := followSum(e, from, e[get].n); set >= 0 && !entered(e, from, set) {
			e[set].op = opAddv
			e = slices.Insert(e, from, inst{op: opPop}, inst{op: opConst})
		}
	}
	return e
}

// followSum follows the value that is on top before instruction from. It returns the setv
// that stores it in the variable, or -1 if anything but adding happens to it on some path.
func followSum(e expression, from int, variable uint64) int {
	above := 0
	pending := map[uint64]int{}
	for i := from; i < len(e); i++ {
		in := &e[i]
		if depth, ok := pending[in.n]; ok && in.op == opLabel {
			above = depth
			delete(pending, in.n)
		}
		needs, leaves := in.effect()
		stores := (in.op == opSetv || in.op == opAddv) && in.n == variable
		switch {
		case needs <= above && !stores && in.op != opEnd:
			if above += leaves - needs; in.jumps() {
				pending[in.n] = above
			}
		case len(pending) > 0:
			return -1
		case stores && in.op == opSetv && above == 0:
			return i
		case in.op == opSwap: // how GDB reaches the variable to convert it, when the other operand is unsigned
			above = 1 - above
		case in.op == opAdd, in.op == opSub && above == 1, (in.op == opExt || in.op == opZeroExt) && in.n >= 64:
			above = 0
		default:
			return -1
		}
	}
	return -1
}

// entered reports whether an earlier jump lands in e[from:to].
func entered(e expression, from, to int) bool {
	return slices.ContainsFunc(e[from:to], func(label inst) bool {
		return label.op == opLabel &&
			slices.ContainsFunc(e[:from], func(jump inst) bool { return jump.jumps() && jump.n == label.n })
	})
}
