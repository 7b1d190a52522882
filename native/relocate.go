package native

import (
	"encoding/binary"
	"errors"

	"github.com/tpserver/tpserver/native/internal/decode"
)

var errOutOfReach = errors.New("what the instruction refers to is out of reach of any free memory")

// Point is the program's own state at an address in a trampoline.
type Point struct {
	PC uint64
	// Fired says that the probes at PC have run, and the instruction there has not.
	Fired bool
	// Partial says that the instruction has begun. To undo that, add Pushed to rsp.
	Partial bool
	Pushed  uint64
	// AfterSyscall says that rcx, like the PC, has the trampoline's address and not PC.
	AfterSyscall bool
}

// A mover assembles code for a known address, and notes what each instruction stands for.
type mover struct {
	base   uint64
	code   []byte
	points map[uint64]Point
	err    error
}

func (m *mover) pc() uint64         { return m.base + uint64(len(m.code)) }
func (m *mover) emit(bytes ...byte) { m.code = append(m.code, bytes...) }
func (m *mover) mark(p Point)       { m.points[m.pc()] = p }

func inReach(from, to uint64) bool { return int64(to-from) == int64(int32(to-from)) }

// displacement returns what an instruction that ends at next needs to refer to target.
func (m *mover) displacement(next, target uint64) uint32 {
	if !inReach(next, target) {
		m.err = errOutOfReach
	}
	return uint32(target - next)
}

// relative emits an instruction that ends with a 32-bit displacement.
func (m *mover) relative(target uint64, opcode ...byte) {
	m.emit(opcode...)
	m.code = binary.LittleEndian.AppendUint32(m.code, m.displacement(m.pc()+4, target))
}

func (m *mover) jump(target uint64) { m.relative(target, 0xe9) }

// leave jumps back into the program.
func (m *mover) leave(target uint64) {
	m.mark(Point{PC: target})
	m.jump(target)
}

// copyOf emits code, which is o or a variant of the same length, with its operand still in place.
func (m *mover) copyOf(o *original, code []byte) {
	at := len(m.code)
	m.emit(code...)
	if o.RIPDisp != 0 {
		target := o.end() + uint64(int32(binary.LittleEndian.Uint32(code[o.RIPDisp:])))
		binary.LittleEndian.PutUint32(m.code[at+o.RIPDisp:], m.displacement(m.pc(), target))
	}
}

// relocate emits the equivalent of o, and reports whether control can run off its end.
func (m *mover) relocate(o *original) (fallsThrough bool) {
	target := o.end() + uint64(o.Rel)
	switch o.Kind {
	case decode.Jump:
		m.jump(target)
		return false
	case decode.CondJump:
		m.relative(target, 0x0f, 0x80|o.Cond)
	case decode.Loop: // has only an 8-bit form
		m.emit(o.code[:o.Len-1]...)
		m.emit(shortJumpSize)
		m.mark(Point{PC: o.end()})
		m.emit(0xeb, jumpSize)
		m.leave(target)
	case decode.Call:
		m.pushReturn(o, jumpSize, func() { m.leave(target) })
		return false
	case decode.IndirectCall:
		m.indirectCall(o)
		return false
	case decode.Syscall:
		m.emit(o.code...)
		m.mark(Point{PC: o.end(), AfterSyscall: true})
		m.relative(o.end(), 0x48, 0x8d, 0x0d) // lea rcx
	default:
		m.copyOf(o, o.code)
	}
	return o.Kind != decode.IndirectJump && o.Kind != decode.Return
}

// pushReturn pushes a call's original return address, so that unwinders and exceptions
// never meet a trampoline. The address is kept after the jump, which takes size bytes.
func (m *mover) pushReturn(o *original, size int, jump func()) {
	const pushSize = 6
	m.relative(m.pc()+pushSize+uint64(size), 0xff, 0x35)
	jump()
	m.code = binary.LittleEndian.AppendUint64(m.code, o.end())
}

func (m *mover) indirectCall(o *original) {
	const opJump, opPush, stackPointer = 4, 6, 0xc4
	variant := func(op byte) []byte {
		code := append([]byte(nil), o.code...)
		code[o.ModRM] = code[o.ModRM]&^0x38 | op<<3
		return code
	}
	partial := func(pushed uint64) { m.mark(Point{PC: o.addr, Fired: true, Partial: true, Pushed: pushed}) }

	if operand := o.code[o.ModRM] &^ 0x38; operand >= 0xc0 && operand != stackPointer {
		m.pushReturn(o, o.Len, func() { partial(8); m.emit(variant(opJump)...) })
		return
	}
	// The operand may depend on rsp, so it is read first. It waits just below the return
	// address, which is inside the red zone and dead at a call.
	push := variant(opPush)
	for i, b := range push[:o.ModRM-1] {
		if b == 0xf2 || b == 0xf3 { // bnd means nothing on a push; a ds prefix is ignored
			push[i] = 0x3e
		}
	}
	m.copyOf(o, push)
	partial(8)
	m.emit(0x8f, 0x44, 0x24, 0xf0) // pop -16(%rsp)
	partial(0)
	jump := []byte{0x3e, 0xff, 0x64, 0x24, 0xf8} // notrack jmp *-8(%rsp)
	m.pushReturn(o, len(jump), func() { partial(8); m.emit(jump...) })
}
