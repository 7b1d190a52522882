package decode

// An opcode's form says what follows it. The grids below are laid out like the
// opcode maps in appendix A of the Intel SDM, volume 2: one row for each high
// nibble.
const (
	formNone     = '.'
	formModRM    = 'm'
	formModRMIb  = 'B' // ModRM and an 8-bit immediate
	formModRMIz  = 'Z' // ModRM and a 16- or 32-bit immediate
	formModRMId  = 'D' // ModRM and a 32-bit immediate
	formRegister = 'c' // ModRM that names registers whatever its mod field says
	formIb       = 'b'
	formIw       = 'w'
	formIz       = 'z'
	formIv       = 'v' // 16-, 32- or 64-bit immediate
	formEnter    = 'e' // 16-bit and 8-bit immediates
	formOffset   = 'o' // absolute address
	formRel8     = 'j'
	formRel32    = 'J'
	formPrefix   = 'p'
	formREX      = 'r'
	formEscape   = '>' // selects another map
	formInvalid  = 'x'
)

// A shape is a form as numbers, which spares the decoder a hard-to-predict branch.
type shape struct {
	modRM     bool
	immediate [4]uint8 // size in bytes, by prefixes.operandSize
}

var shapes = [256]shape{
	formModRM:   {modRM: true},
	formModRMIb: {true, [4]uint8{1, 1, 1, 1}},
	formModRMIz: {true, [4]uint8{4, 2, 4, 4}},
	formModRMId: {true, [4]uint8{4, 4, 4, 4}},
	formIb:      {false, [4]uint8{1, 1, 1, 1}},
	formIw:      {false, [4]uint8{2, 2, 2, 2}},
	formIz:      {false, [4]uint8{4, 2, 4, 4}},
	formIv:      {false, [4]uint8{4, 2, 8, 8}},
	formEnter:   {false, [4]uint8{3, 3, 3, 3}},
	formOffset:  {false, [4]uint8{8, 8, 8, 8}},
	formRel8:    {false, [4]uint8{1, 1, 1, 1}},
	// After a 66 prefix AMD reads 16 bits and Intel 32. This follows AMD, and
	// restrict makes such a branch Fixed.
	formRel32: {false, [4]uint8{4, 2, 4, 4}},
}

// operandLengths gives the length of a ModRM byte with the SIB byte and
// displacement that it calls for (SDM volume 2, table 2-2).
var operandLengths = func() (table [256]uint8) {
	for modrm := range table {
		mod, rm := modrm>>6, modrm&7
		table[modrm] = 1 + [4]uint8{0, 1, 4, 0}[mod]
		if mod != 3 && rm == 4 {
			table[modrm]++
		}
		if mod == 0 && rm == 5 {
			table[modrm] += 4
		}
	}
	return table
}()

const oneByteForms = "" +
	"mmmmbzxxmmmmbzx>" + // 0
	"mmmmbzxxmmmmbzxx" + // 1
	"mmmmbzpxmmmmbzpx" + // 2
	"mmmmbzpxmmmmbzpx" + // 3
	"rrrrrrrrrrrrrrrr" + // 4
	"................" + // 5
	"xx>mppppzZbB...." + // 6
	"jjjjjjjjjjjjjjjj" + // 7
	"BZxBmmmmmmmmmmm>" + // 8
	"..........x....." + // 9
	"oooo....bz......" + // a
	"bbbbbbbbvvvvvvvv" + // b
	"BBw.>>BZe.w..bx." + // c
	"mmmmxxx.mmmmmmmm" + // d
	"jjjjbbbbJJxj...." + // e
	"p.pp..mm......mm" //   f

const twoByteForms = "" +
	"mmmmx.....x.xm.B" + // 0
	"mmmmmmmmmmmmmmmm" + // 1
	"ccccxxxxmmmmmmmm" + // 2
	"......x.>x>xxxxx" + // 3
	"mmmmmmmmmmmmmmmm" + // 4
	"mmmmmmmmmmmmmmmm" + // 5
	"mmmmmmmmmmmmmmmm" + // 6
	"BBBBmmm.mmxxmmmm" + // 7
	"JJJJJJJJJJJJJJJJ" + // 8
	"mmmmmmmmmmmmmmmm" + // 9
	"...mBmcc...mBmmm" + // a
	"mmmmmmmmmmBmmmmm" + // b
	"mmBmBBBm........" + // c
	"mmmmmmmmmmmmmmmm" + // d
	"mmmmmmmmmmmmmmmm" + // e
	"mmmmmmmmmmmmmmmm" //   f

// vectorForms is map 1 under VEX and EVEX. In each of their other maps, all
// opcodes have one form.
const vectorForms = "" +
	"xxxxxxxxxxxxxxxx" + // 0
	"mmmmmmmmxxxxxxxx" + // 1
	"xxxxxxxxmmmmmmmm" + // 2
	"xxxxxxxxxxxxxxxx" + // 3
	"xmmxmmmmxxmmxxxx" + // 4
	"mmmmmmmmmmmmmmmm" + // 5
	"mmmmmmmmmmmmmmmm" + // 6
	"BBBBmmm.mmmmmmmm" + // 7
	"xxxxxxxxxxxxxxxx" + // 8
	"mmmmxxxxmmxxxxxx" + // 9
	"xxxxxxxxxxxxxxmx" + // a
	"xxxxxxxxxxxxxxxx" + // b
	"xxBxBBBxxxxxxxxx" + // c
	"mmmmmmmmmmmmmmmm" + // d
	"mmmmmmmmmmmmmmmm" + // e
	"mmmmmmmmmmmmmmmx" //   f

// An opcode is a byte of one of the maps, numbered so that constants read like
// the encoding.
type opcode uint16

const (
	map0F     opcode = 0x0f00
	map0F38   opcode = 0x3800
	map0F3A   opcode = 0x3a00
	mapVector opcode = 0xc400 // every VEX, EVEX and XOP map
	mapMask   opcode = 0xff00
)

// byOperands stands in the kind tables for opcodes whose kind, validity or
// immediate depends on their ModRM byte or prefixes.
const byOperands = Fixed + 1

var oneByteKinds = kindTable(0x70, map[Kind][]byte{
	Jump:   {0xe9, 0xeb},
	Loop:   {0xe0, 0xe1, 0xe2, 0xe3},
	Call:   {0xe8},
	Return: {0xc2, 0xc3},
	Trap:   {0xcc, 0xf4},
	Fixed: {
		0x9d,             // popf can set the trap flag
		0xca, 0xcb, 0xcf, // far returns
		0xcd, 0xf1, // int n, int1
		0x6c, 0x6d, 0x6e, 0x6f, 0xe4, 0xe5, 0xe6, 0xe7, 0xec, 0xed, 0xee, 0xef, // port I/O
		0xfa, 0xfb, // cli, sti
	},
	byOperands: {0x8d, 0x8e, 0x8f, 0x90, 0xc6, 0xc7, 0xf6, 0xf7, 0xfe, 0xff},
})

var twoByteKinds = kindTable(0x80, map[Kind][]byte{
	Nop:     {0x1f},
	Syscall: {0x05},
	Trap:    {0x0b, 0xb9, 0xff},
	Fixed: {
		0x07, 0x34, 0x35, 0x37, 0xaa, // sysret, sysenter, sysexit, getsec, rsm
		0x00, 0x06, 0x08, 0x09, 0x20, 0x21, 0x22, 0x23, 0x30, 0x32, // system state
		0xa6, 0xa7, // VIA PadLock
		0xb2, // lss
	},
	byOperands: {0x01, 0x78},
})

// kindTable lists one map's kinds. jcc is its row of conditional jumps.
func kindTable(jcc int, kinds map[Kind][]byte) (table [256]Kind) {
	for cond := range 16 {
		table[jcc+cond] = CondJump
	}
	for kind, opcodes := range kinds {
		for _, op := range opcodes {
			table[op] = kind
		}
	}
	return table
}

// prefixes is the set of prefixes that an instruction has.
type prefixes uint16

const (
	hasOperandSize prefixes = 1 << iota
	hasREXW
	hasAddressSize
	hasLock
	hasRep
	hasRepne
	hasREX
	hasREXB
	hasStrayREX // a REX prefix that is not last, which processors ignore

	rexBits = hasREX | hasREXW | hasREXB
)

var prefixBits = func() [256]prefixes {
	table := [256]prefixes{
		0x66: hasOperandSize, 0x67: hasAddressSize, 0xf0: hasLock, 0xf2: hasRepne, 0xf3: hasRep,
	}
	for wrxb := range prefixes(16) {
		table[0x40+wrxb] = hasREX | wrxb>>3*hasREXW | wrxb&1*hasREXB
	}
	return table
}()

// operandSize returns 0 by default, 1 for a 66 prefix, 2 for REX.W and 3 for both.
func (p prefixes) operandSize() prefixes { return p & (hasOperandSize | hasREXW) }

// operand16 reports whether the operand size is 16 bits. REX.W overrides 66.
func (p prefixes) operand16() bool {
	return p.operandSize() == hasOperandSize
}
