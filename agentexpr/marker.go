package agentexpr

import (
	"fmt"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/elfinfo"
)

func notAtMarker(name string) error {
	return fmt.Errorf(`$%s exists only at a marker; use "trace *ADDRESS" with an address `+
		`from "info static-tracepoint-markers"`, name)
}

// markerData expands $_sdata. Each argument is an action, so that a fault loses only that one.
func (x *expander) markerData() error {
	switch {
	case !x.AtMarker:
		return notAtMarker("_sdata")
	case x.EventSize > 0:
		x.collect(opCollectEvent, frames.MarkerItem, uint64(x.EventSize))
		x.finish()
		return nil
	}
	for _, arg := range x.MarkerArgs {
		if !readable(arg) {
			x.items = append(x.items, frames.Item{Kind: frames.MarkerItem, Size: 8})
			continue
		}
		x.fetch(arg)
		x.collect(opCollectValue, frames.MarkerItem, 8)
		x.finish()
	}
	return nil
}

func (x *expander) markerArgument(v *Binding) error {
	switch {
	case !x.AtMarker:
		return notAtMarker(v.Name)
	case v.Slot >= len(x.MarkerArgs):
		return fmt.Errorf("$%s does not exist: this marker has %d arguments, counted from 0", v.Name, len(x.MarkerArgs))
	case !readable(x.MarkerArgs[v.Slot]):
		return fmt.Errorf("$%s is in a place that a probe cannot read; use the program's own variable", v.Name)
	}
	x.fetch(x.MarkerArgs[v.Slot])
	return nil
}

func readable(arg elfinfo.Arg) bool {
	return arg.Kind != elfinfo.Unknown && (arg.Size == 1 || arg.Size == 2 || arg.Size == 4 || arg.Size == 8)
}

// fetch pushes an argument, extended to 64 bits.
func (x *expander) fetch(arg elfinfo.Arg) {
	switch arg.Kind {
	case elfinfo.Register:
		x.register(arg.Reg)
		x.emit(opConst, uint64(arg.Shift))
		x.emit(opRshUnsigned, 0)
	case elfinfo.Memory:
		x.emit(opConst, uint64(arg.Value))
		for _, term := range [...]struct{ register, scale int }{{arg.Reg, 1}, {arg.Index, arg.Scale}} {
			if term.register >= 0 {
				x.register(term.register)
				x.emit(opConst, uint64(term.scale))
				x.emit(opMul, 0)
				x.emit(opAdd, 0)
			}
		}
		x.emit(opRef, uint64(arg.Size))
	default:
		x.emit(opConst, uint64(arg.Value))
	}
	if arg.Signed && !arg.Float {
		x.emit(opExt, uint64(8*arg.Size))
	} else {
		x.emit(opZeroExt, uint64(8*arg.Size))
	}
}
