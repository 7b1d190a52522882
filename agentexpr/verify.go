package agentexpr

import (
	"errors"
	"fmt"

	"github.com/tpserver/tpserver/internal/amd64"
)

// maxDepth bounds the stack. GDB keeps the expressions of tracepoints within 20.
const maxDepth = 128

var errEarlySetv = errors.New(`GDB compiles this assignment to a trace state variable wrongly; ` +
	`add "+ 0" to the value, as in "$n = x + 0"`)

// verify checks that every path ends, keeps the stack within bounds and leaves at least
// that many results. It returns the instructions that can be reached.
func verify(e expression, results int) (expression, error) {
	var reached expression
	depths := map[uint64]int{}
	depth, live := 0, true
	join := func(label uint64) error {
		if other, ok := depths[label]; ok && other != depth {
			return fmt.Errorf("%w: paths meet at offset %d with stacks of %d and %d", errMalformed, label, other, depth)
		}
		depths[label] = depth
		return nil
	}
	for _, in := range e {
		if !live && in.op == opLabel {
			depth, live = depths[in.n]
		}
		if !live {
			continue
		}
		needs, leaves := in.effect()
		if in.op == opEnd {
			needs = results
		}
		if err := checkInst(&in, depth, needs); err != nil {
			return nil, err
		}
		if depth += leaves - needs; depth > maxDepth {
			return nil, fmt.Errorf("an expression holds more than %d values at once; split it", maxDepth)
		}
		if in.jumps() || in.op == opLabel {
			if err := join(in.n); err != nil {
				return nil, err
			}
		}
		reached, live = append(reached, in), in.op != opGoto && in.op != opEnd
	}
	if live {
		return nil, fmt.Errorf("%w: it has no end", errMalformed)
	}
	return reached, nil
}

func checkInst(in *inst, depth, needs int) error {
	switch {
	case depth < needs && in.op == opSetv:
		return errEarlySetv
	case depth < needs:
		return fmt.Errorf("%w: %s finds too little on the stack", errMalformed, forms[in.op].name)
	case (in.op == opExt || in.op == opZeroExt) && in.n == 0:
		return fmt.Errorf("%w: %s from 0 bits", errMalformed, forms[in.op].name)
	case in.op == opReg:
		return checkRegister(int(in.n))
	}
	return nil
}

func checkRegister(n int) error {
	registers := amd64.HostLayout().Registers
	switch {
	case n < 0 || n >= len(registers):
		return fmt.Errorf("%w: there is no register %d", errMalformed, n)
	case new(amd64.Registers).Word(n) == nil:
		return fmt.Errorf("an expression cannot compute with $%s; collect the register instead", registers[n].Name)
	}
	return nil
}
