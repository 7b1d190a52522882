package agentexpr

import (
	"fmt"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
)

const (
	defaultStack = 8192
	maxStack     = 1 << 20
)

func (d *Definition) variable(n uint64) (*Binding, error) {
	binding, ok := d.Variables[int(n)]
	if !ok {
		return nil, fmt.Errorf("trace state variable %d is not defined; declare it with tvariable before tstart", n)
	}
	return &binding, nil
}

// access expands a getv or setv, and with it the tracev that follows if it is traced.
func (x *expander) access(op opcode, number uint64, traced bool) error {
	v, err := x.variable(number)
	if err == nil {
		err = checkAccess(v, op == opSetv, traced)
	}
	if err != nil {
		return err
	}
	switch v.Kind {
	case ir.Return:
		x.register(amd64.RAX)
	case ir.MarkerArg:
		err = x.markerArgument(v)
	case ir.Stack:
		err = x.stack(v)
	default:
		x.out = append(x.out, inst{op: op, n: number, variable: v})
	}
	if traced {
		x.collect(opCollectValue, frames.VariableItem, 8)
		x.items[len(x.items)-1].Number = int(number)
	}
	return err
}

func checkAccess(v *Binding, assigned, traced bool) error {
	switch v.Kind {
	case ir.Global, ir.PerThread, ir.PerCPU, ir.GroupBy:
	case ir.Aggregation:
		if !assigned {
			return fmt.Errorf(`$%s cannot be read; add a sample with "teval $%[1]s = VALUE", `+
				`and see the result with "monitor agg"`, v.Name)
		}
	case ir.Enable, ir.Disable:
		if !assigned {
			return fmt.Errorf(`$%s cannot be read; assign it a tracepoint's number, as in "teval $%[1]s = 2"`, v.Name)
		}
	case ir.Countdown:
		if !assigned {
			return fmt.Errorf(`$%s cannot be read; assign it a number of frames, as in "teval $%[1]s = 100"`, v.Name)
		}
	case ir.Stack:
		if assigned || !traced {
			return fmt.Errorf(`$%s can only be collected; use "collect $%[1]s", and set its size `+
				`with "tvariable $%[1]s = BYTES"`, v.Name)
		}
	default:
		if assigned {
			return fmt.Errorf("$%s is read-only; assign to a variable with another name", v.Name)
		}
	}
	return nil
}

// stack expands $bt, whose value is the number of bytes asked for above the stack pointer.
func (x *expander) stack(v *Binding) error {
	size := uint64(v.Initial)
	if size == 0 {
		size = defaultStack
	}
	if size > maxStack {
		return fmt.Errorf(`$%s is a size from 1 to %d; set it with "tvariable $%[1]s = BYTES"`, v.Name, maxStack)
	}
	x.registers |= amd64.General
	x.collect(opCollectStack, frames.SpanItem, (amd64.RedZone+size+2*(ir.StackAlign-1))&^(ir.StackAlign-1))
	x.emit(opConst, size)
	return nil
}
