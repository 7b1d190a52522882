package axtest

import (
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
)

// Frame is what a frame shows, but for its time.
type Frame struct {
	Tracepoint, TID, CPU int
	// Registers has the bytes of each register that is available.
	Registers map[string][]byte
	Memory    []frames.Memory
	Variables []frames.Value
	Marker    string
}

// Outcome is all that hits have done to a buffer, in a form that can be compared.
type Outcome struct {
	Frames []Frame
	// Counters is indexed by source, then by frames.Counter.
	Counters                  [][frames.Passes + 1]uint64
	Global, PerThread, PerCPU []uint64
	Groups                    [][]frames.Group
	Overflows                 []uint64
	Off                       []int
	Countdown                 uint64
	Stop                      frames.Stop
	StoppedBy                 int
}

// Observe reads a buffer's outcome. It takes the per-thread variables from one writer's block.
func Observe(b *frames.Buffer, writer int) Outcome {
	o := Outcome{Frames: Frames(b), Countdown: b.Word(frames.CountdownOffset).Load()}
	o.Stop, o.StoppedBy = b.Stopped()
	o.Counters = make([][frames.Passes + 1]uint64, len(b.Sources()))
	for source := range o.Counters {
		for c := range o.Counters[source] {
			o.Counters[source][c] = b.Count(source, frames.Counter(c))
		}
	}
	for slot := range Slots {
		o.Global = append(o.Global, b.Word(frames.VariableOffset(slot)).Load())
		o.PerThread = append(o.PerThread, b.Word(b.WriterOffset(writer)+frames.WriterVariables+8*slot).Load())
		for cpu := range b.CPUs {
			o.PerCPU = append(o.PerCPU, b.Word(frames.CPUVariableOffset(slot)+cpu*frames.CPUStride).Load())
		}
	}
	for slot := range b.Aggregations {
		groups, overflow := b.Groups(slot)
		o.Groups, o.Overflows = append(o.Groups, groups), append(o.Overflows, overflow)
	}
	for first := 0; first <= frames.MaxTracepoint; first += 8 {
		for n := first; n < first+8 && b.Word(frames.SwitchesOffset+first).Load() != 0; n++ {
			if !b.On(n) {
				o.Off = append(o.Off, n)
			}
		}
	}
	return o
}

// Frames reads all the frames of a buffer.
func Frames(b *frames.Buffer) []Frame {
	var list []Frame
	index, layout := b.Index(), amd64.HostLayout()
	for n := range index.Len() {
		var f frames.Frame
		if !index.Read(n, &f) {
			continue
		}
		registers := map[string][]byte{}
		for i, r := range layout.Registers {
			if value, ok := layout.Append(nil, &f.Registers, i); ok {
				registers[r.Name] = value
			}
		}
		// A copy of the stack starts a little below the red zone, where probes keep their own data.
		sp := f.Registers.General[amd64.RSP]
		for _, m := range f.Memory {
			if m.Addr == ir.StackStart(sp) && len(m.Data) >= ir.StackAlign {
				clear(m.Data[:sp-amd64.RedZone-m.Addr])
			}
		}
		list = append(list, Frame{f.Tracepoint, f.TID, f.CPU, registers, f.Memory, f.Variables, f.Marker})
	}
	return list
}
