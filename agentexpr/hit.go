package agentexpr

import (
	"bytes"
	"encoding/binary"
	"sync/atomic"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
)

// hit is the state of one interpreted hit.
type hit struct {
	interpreter
	items  []frames.Item
	buffer *frames.Buffer
	writer frames.Writer
	policy *frames.Policy
	cpu    int

	data      []frames.Datum
	group     uint64
	groupLost bool
}

// Interpret does in the server all that generated code does in a hit. It reports whether the
// condition held and the hit was admitted. A kernel event's record is left out of the frame.
func (p *Program) Interpret(m Machine, b *frames.Buffer, w frames.Writer, policy *frames.Policy, stamp frames.Stamp) (admitted bool) {
	if !b.Open(policy) {
		return false
	}
	h := &hit{items: p.Shape.Items, buffer: b, writer: w, policy: policy, cpu: stamp.CPU}
	h.interpreter = interpreter{machine: m, effect: h.perform}
	if p.condition != nil && h.attempt(p.condition) == 0 || !b.Admit(policy) {
		return false
	}
	w.Act(policy, stamp, m.Registers(), func() []frames.Datum {
		for _, action := range p.actions {
			h.attempt(action)
		}
		return h.data
	})
	return true
}

// attempt returns the value of e, or counts a fault and returns 0.
func (h *hit) attempt(e expression) uint64 {
	result, err := h.run(e)
	if err != nil {
		h.buffer.Word(frames.CounterOffset(h.policy.Source, frames.Faults)).Add(1)
		if e.groups() {
			h.group, h.groupLost = 0, true
		}
	}
	return result
}

func (h *hit) perform(in *inst) error {
	switch in.op {
	case opGetv:
		h.push(h.get(in.variable.Variable))
	case opSetv:
		h.set(in.variable.Variable, *h.top())
	case opAddv:
		*h.top() = h.word(in.variable.Variable).Add(*h.top())
	case opCollectValue:
		h.keep(in, 0, binary.LittleEndian.AppendUint64(nil, *h.top()))
	case opCollectMemory:
		data, err := h.read(*h.top(), make([]byte, h.items[in.n].Size))
		if err == nil {
			h.keep(in, *h.top(), data)
		}
		return err
	case opCollectString:
		data, err := h.read(*h.top(), make([]byte, h.items[in.n].Size))
		if end := bytes.IndexByte(data, 0); end >= 0 {
			data, err = data[:end+1], nil
		}
		h.keep(in, *h.top(), data)
		return err
	case opCollectStack:
		start := ir.StackStart(h.machine.Registers().General[amd64.RSP])
		data, _ := h.read(start, make([]byte, h.items[in.n].Size)) // the stack's end is no fault
		h.keep(in, start, data[:len(data)&^(ir.StackAlign-1)])
	}
	return nil
}

func (h *hit) keep(in *inst, addr uint64, data []byte) {
	if len(data) > 0 {
		h.data = append(h.data, frames.Datum{Item: int(in.n), Addr: addr, Data: data})
	}
}

func (h *hit) get(v ir.Variable) uint64 {
	switch v.Kind {
	case ir.Global, ir.PerThread, ir.PerCPU:
		return h.word(v).Load()
	case ir.GroupBy:
		return h.group
	}
	return h.machine.Context(v.Kind)
}

func (h *hit) set(v ir.Variable, value uint64) {
	switch v.Kind {
	case ir.GroupBy:
		h.group, h.groupLost = value, false
	case ir.Aggregation:
		if !h.groupLost {
			h.buffer.Sample(v.Slot, h.group, value)
		}
	case ir.Enable, ir.Disable:
		h.buffer.Switch(value, v.Kind == ir.Enable)
	case ir.Countdown:
		h.buffer.StopAfter(int64(value), h.policy.Tracepoint)
	default:
		h.word(v).Store(value)
	}
}

func (h *hit) word(v ir.Variable) *atomic.Uint64 {
	switch v.Kind {
	case ir.PerThread:
		return h.buffer.Word(h.writer.Offset() + frames.WriterVariables + 8*v.Slot)
	case ir.PerCPU:
		return h.buffer.Word(frames.CPUVariableOffset(v.Slot) + h.cpu&(h.buffer.CPUs-1)*frames.CPUStride)
	}
	return h.buffer.Word(frames.VariableOffset(v.Slot))
}
