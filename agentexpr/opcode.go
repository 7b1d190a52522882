package agentexpr

type opcode uint8

// The opcodes of the GDB manual, "Bytecode Descriptions".
const (
	opAdd         opcode = 0x02
	opSub         opcode = 0x03
	opMul         opcode = 0x04
	opDivSigned   opcode = 0x05
	opDivUnsigned opcode = 0x06
	opRemSigned   opcode = 0x07
	opRemUnsigned opcode = 0x08
	opLsh         opcode = 0x09
	opRshSigned   opcode = 0x0a
	opRshUnsigned opcode = 0x0b
	opTrace       opcode = 0x0c
	opTraceQuick  opcode = 0x0d
	opLogNot      opcode = 0x0e
	opBitAnd      opcode = 0x0f
	opBitOr       opcode = 0x10
	opBitXor      opcode = 0x11
	opBitNot      opcode = 0x12
	opEqual       opcode = 0x13
	opLessSigned  opcode = 0x14
	opLessUnsign  opcode = 0x15
	opExt         opcode = 0x16
	opRef8        opcode = 0x17
	opRef16       opcode = 0x18
	opRef32       opcode = 0x19
	opRef64       opcode = 0x1a
	opIfGoto      opcode = 0x20
	opGoto        opcode = 0x21
	opConst8      opcode = 0x22
	opConst16     opcode = 0x23
	opConst32     opcode = 0x24
	opConst       opcode = 0x25
	opReg         opcode = 0x26
	opEnd         opcode = 0x27
	opDup         opcode = 0x28
	opPop         opcode = 0x29
	opZeroExt     opcode = 0x2a
	opSwap        opcode = 0x2b
	opGetv        opcode = 0x2c
	opSetv        opcode = 0x2d
	opTracev      opcode = 0x2e
	opTracenz     opcode = 0x2f
	opTrace16     opcode = 0x30
	opPick        opcode = 0x32
	opRot         opcode = 0x33
	opPrintf      opcode = 0x34
)

// The opcodes that decoding and expansion add. Those that collect fill the item inst.n.
const (
	opLabel         opcode = 0x80 + iota // where the jumps with the same n go
	opRef                                // replaces an address with the n bytes there
	opAddv                               // adds to a variable atomically, and leaves the sum
	opCollectMemory                      // from the address on top, which stays
	opCollectString                      // likewise
	opCollectValue                       // the value on top, which stays
	opCollectStack
	opCollectEvent
)

// form is how an opcode is encoded, and what it does to the stack.
type form struct {
	name          string
	operandBytes  int
	needs, leaves int
}

var forms = [256]form{
	opAdd: {"add", 0, 2, 1}, opSub: {"sub", 0, 2, 1}, opMul: {"mul", 0, 2, 1},
	opDivSigned: {"div_signed", 0, 2, 1}, opDivUnsigned: {"div_unsigned", 0, 2, 1},
	opRemSigned: {"rem_signed", 0, 2, 1}, opRemUnsigned: {"rem_unsigned", 0, 2, 1},
	opLsh: {"lsh", 0, 2, 1}, opRshSigned: {"rsh_signed", 0, 2, 1}, opRshUnsigned: {"rsh_unsigned", 0, 2, 1},
	opBitAnd: {"bit_and", 0, 2, 1}, opBitOr: {"bit_or", 0, 2, 1}, opBitXor: {"bit_xor", 0, 2, 1},
	opLogNot: {"log_not", 0, 1, 1}, opBitNot: {"bit_not", 0, 1, 1},
	opEqual: {"equal", 0, 2, 1}, opLessSigned: {"less_signed", 0, 2, 1}, opLessUnsign: {"less_unsigned", 0, 2, 1},
	opExt: {"ext", 1, 1, 1}, opZeroExt: {"zero_ext", 1, 1, 1},

	opRef8: {"ref8", 0, 1, 1}, opRef16: {"ref16", 0, 1, 1}, opRef32: {"ref32", 0, 1, 1}, opRef64: {"ref64", 0, 1, 1},
	opConst8: {"const8", 1, 0, 1}, opConst16: {"const16", 2, 0, 1},
	opConst32: {"const32", 4, 0, 1}, opConst: {"const", 8, 0, 1},
	opReg: {"reg", 2, 0, 1}, opGetv: {"getv", 2, 0, 1}, opSetv: {"setv", 2, 1, 1},

	opIfGoto: {"if_goto", 2, 1, 0}, opGoto: {"goto", 2, 0, 0}, opEnd: {"end", 0, 0, 0},
	opDup: {"dup", 0, 1, 2}, opPop: {"pop", 0, 1, 0}, opSwap: {"swap", 0, 2, 2},
	opPick: {"pick", 1, 1, 2}, opRot: {"rot", 0, 3, 3},

	opTrace: {"trace", 0, 2, 0}, opTraceQuick: {"trace_quick", 1, 1, 1}, opTrace16: {"trace16", 2, 1, 1},
	opTracenz: {"tracenz", 0, 2, 0}, opTracev: {"tracev", 2, 0, 0}, opPrintf: {"printf", 1, 2, 0},

	opLabel: {"label", 0, 0, 0}, opRef: {"ref", 0, 1, 1}, opAddv: {"addv", 0, 1, 1},
	opCollectMemory: {"collect_memory", 0, 1, 1}, opCollectString: {"collect_string", 0, 1, 1},
	opCollectValue: {"collect_value", 0, 1, 1},
	opCollectStack: {"collect_stack", 0, 0, 0}, opCollectEvent: {"collect_event", 0, 0, 0},
}

// inst is one decoded instruction.
type inst struct {
	op opcode
	n  uint64
	// variable is what n stands for in getv, setv and addv, after expansion.
	variable *Binding
	format   []piece
}

// expression is a list of instructions. Jumps name labels, so instructions can be added and moved.
type expression []inst

// effect returns how many values an instruction needs on the stack, and how many it leaves of them.
func (in *inst) effect() (needs, leaves int) {
	needs, leaves = forms[in.op].needs, forms[in.op].leaves
	switch in.op {
	case opPick:
		return needs + int(in.n), leaves + int(in.n)
	case opPrintf:
		return needs + int(in.n), leaves
	}
	return needs, leaves
}

func (in *inst) jumps() bool   { return in.op == opGoto || in.op == opIfGoto }
func (in *inst) divides() bool { return opDivSigned <= in.op && in.op <= opRemUnsigned }

func (in *inst) traces() bool {
	return in.op == opTrace || in.op == opTraceQuick || in.op == opTracenz || in.op == opTracev
}

// is reports whether there is an instruction i with that opcode.
func (e expression) is(i int, op opcode) bool { return i >= 0 && i < len(e) && e[i].op == op }
