package asm

// Op is an operation. Its methods B, W, L and Q make instructions of 1, 2, 4 and 8 bytes.
type Op uint8

// The operations.
const (
	// Those from Add to Cmp are in the order of their opcodes.
	Add Op = iota
	Or
	Adc
	Sbb
	And
	Sub
	Xor
	Cmp

	Mov
	Movzx // to 64 bits, from the instruction's size
	Movsx // likewise
	Lea
	Test
	Imul // takes a constant as a third operand
	Mul
	Div
	Idiv
	Neg
	Not
	Shl // the count is a constant or RCX
	Shr
	Sar
	Btc
	Bsr
	Xadd
	Cmpxchg
	Pop
	Lsl
	Rdpid
	Rdfsbase
	Xsave
	Fxsave
	Prefetch

	movups
	set
	cmov
	bare
	jump
	branch
	mark
)

// Label names a place in code. The zero Label is none.
type Label int

// Inst is one instruction, or the place of a label.
type Inst struct {
	op       Op
	size     int
	operands [3]Operand
	cond     Cond
	locked   bool
	bytes    string
	// label is the one that is marked or jumped to, or where to go on after a fault.
	label Label
	tag   int
}

// Sized makes an instruction on operands of that many bytes.
func (op Op) Sized(size int, operands ...Operand) Inst {
	in := Inst{op: op, size: size}
	copy(in.operands[:], operands)
	return in
}

// B makes an instruction on bytes.
func (op Op) B(operands ...Operand) Inst { return op.Sized(1, operands...) }

// W makes an instruction on 16 bits.
func (op Op) W(operands ...Operand) Inst { return op.Sized(2, operands...) }

// L makes an instruction on 32 bits.
func (op Op) L(operands ...Operand) Inst { return op.Sized(4, operands...) }

// Q makes an instruction on 64 bits.
func (op Op) Q(operands ...Operand) Inst { return op.Sized(8, operands...) }

// Movups moves 16 bytes between an XMM and memory of any alignment.
func Movups(dst, src Operand) Inst { return movups.L(dst, src) }

// The instructions without operands.
var (
	Lahf    = Inst{op: bare, bytes: "\x9f"}
	Sahf    = Inst{op: bare, bytes: "\x9e"}
	Pushf   = Inst{op: bare, bytes: "\x9c"}
	Cqo     = Inst{op: bare, bytes: "\x48\x99"}
	Rdtsc   = Inst{op: bare, bytes: "\x0f\x31"}
	Rdtscp  = Inst{op: bare, bytes: "\x0f\x01\xf9"}
	Int3    = Inst{op: bare, bytes: "\xcc"}
	Syscall = Inst{op: bare, bytes: "\x0f\x05"}
)

// Locked makes an instruction atomic.
func (in Inst) Locked() Inst {
	in.locked = true
	return in
}

// OnFault says where a thread is to go on if the instruction faults.
func (in Inst) OnFault(to Label) Inst {
	in.label = to
	return in
}

// Tagged asks for the instruction's place in the Assembly. The tag must not be 0.
func (in Inst) Tagged(tag int) Inst {
	in.tag = tag
	return in
}

// Replace encodes an instruction other than a jump over old, and reports whether it has just that length.
func (in Inst) Replace(old []byte) bool {
	e := encoder{code: old[:0:len(old)]}
	e.encode(&in)
	return e.err == nil && len(e.code) == len(old)
}

// Mark puts a label here.
func Mark(label Label) Inst { return Inst{op: mark, label: label} }

// Jump goes to a label.
func Jump(to Label) Inst { return Inst{op: jump, label: to} }

// Cond is a test of the flags, numbered as in opcodes.
type Cond uint8

// The conditions.
const (
	Overflow     Cond = 0x0
	Below        Cond = 0x2
	AboveEqual   Cond = 0x3
	Equal        Cond = 0x4
	NotEqual     Cond = 0x5
	BelowEqual   Cond = 0x6
	Above        Cond = 0x7
	Negative     Cond = 0x8
	Less         Cond = 0xc
	GreaterEqual Cond = 0xd
	LessEqual    Cond = 0xe
	Greater      Cond = 0xf
)

// Not returns the opposite condition.
func (c Cond) Not() Cond { return c ^ 1 }

// Jump goes to a label if c holds.
func (c Cond) Jump(to Label) Inst { return Inst{op: branch, cond: c, label: to} }

// Set makes a byte 1 if c holds, else 0.
func (c Cond) Set(dst Operand) Inst {
	return Inst{op: set, size: 1, cond: c, operands: [3]Operand{dst}}
}

// Move copies 64 bits if c holds.
func (c Cond) Move(dst Reg, src Operand) Inst {
	return Inst{op: cmov, size: 8, cond: c, operands: [3]Operand{dst, src}}
}

// Leaves reports whether the next instruction never follows this one.
func (in Inst) Leaves() bool { return in.op == jump }
