package agentexpr_test

import (
	"encoding/binary"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/axtest"
	"github.com/tpserver/tpserver/internal/ir"
	"github.com/tpserver/tpserver/internal/tracedef"
)

var memory = axtest.Region{Addr: 0x5000, Data: []byte("\xfe\xff\xff\xff\x01\x00\x00\x00hello\x00\x00\x00no end!!")}

// machine has a pointer to memory in rdi, and -7 in rsi.
func machine() *axtest.Machine {
	m := &axtest.Machine{Regions: []axtest.Region{memory}}
	m.Regs.General[amd64.RDI], m.Regs.General[amd64.RSI] = memory.Addr, ^uint64(6)
	return m
}

func interpret(t *testing.T, p *agentexpr.Program, m *axtest.Machine) *frames.Buffer {
	config := frames.Config{Size: 4096, LargestFrame: p.Shape.Size, Writers: 1, CPUs: 1}
	if slices.ContainsFunc(p.Code, func(in ir.Inst) bool { return in.Op == ir.Sample }) {
		config.Aggregations = axtest.Slots
	}
	layout := frames.NewLayout(config)
	b := frames.NewBuffer(make([]byte, layout.Total), layout)
	_, err := b.AddSource(axtest.Source(1, p))
	require.NoError(t, err)
	p.Interpret(m, b, b.NewWriter(0, 1), &frames.Policy{Tracepoint: 1}, frames.Stamp{})
	return b
}

func outcome(t *testing.T, d agentexpr.Definition) axtest.Outcome {
	return axtest.Observe(interpret(t, compile(t, d), machine()), 0)
}

// TestOpcodes anchors the interpreter, which is the reference for all else, to the GDB manual.
func TestOpcodes(t *testing.T) {
	for text, want := range map[string]int64{
		"const8 200":                                         200,
		"const16 0x8000":                                     0x8000,
		"const32 0x80000000":                                 0x80000000,
		"const8 5; reg 4; add":                               -2,
		"const8 5; reg 4; sub":                               12,
		"const8 5; reg 4; mul":                               -35,
		"reg 4; const8 2; div_signed":                        -3,
		"reg 4; const8 2; div_unsigned":                      math.MaxInt64 - 3,
		"reg 4; const8 4; rem_signed":                        -3,
		"reg 4; const8 4; rem_unsigned":                      1,
		"const64 0x8000000000000000; const64 -1; div_signed": math.MinInt64,
		"reg 4; const8 2; lsh":                               -28,
		"reg 4; const8 1; rsh_signed":                        -4,
		"reg 4; const8 60; rsh_unsigned":                     15,
		"const8 12; const8 10; bit_and":                      8,
		"const8 12; const8 10; bit_or":                       14,
		"const8 12; const8 10; bit_xor":                      6,
		"reg 4; bit_not":                                     6,
		"reg 4; log_not":                                     0,
		"const8 0; log_not":                                  1,
		"reg 4; dup; equal":                                  1,
		"reg 4; const8 0; less_signed":                       1,
		"reg 4; const8 0; less_unsigned":                     0,
		"const8 0x1c; ext 4":                                 -4,
		"reg 4; zero_ext 4":                                  9,
		"reg 4; zero_ext 64":                                 -7,
		"reg 5; ref8":                                        0xfe,
		"reg 5; ref16":                                       0xfffe,
		"reg 5; ref32":                                       0xfffffffe,
		"reg 5; ref64":                                       0x1fffffffe,
		"const8 1; const8 2; pop":                            1,
		"const8 1; const8 3; swap; sub":                      2,
		"const8 1; const8 2; const8 3; pick 2":               1,
		// a b c => c a b
		"const8 1; const8 2; const8 9; rot; sub; sub":      10,
		"const8 4; reg 4; if_goto x; pop; const8 5; x:":    4,
		"const8 4; const8 0; if_goto x; pop; const8 5; x:": 5,
		"const8 4; goto x; log_not; x:":                    4,
	} {
		got, err := agentexpr.Evaluate(axtest.Assemble(text+"; end"), machine(), nil)
		assert.NoError(t, err, text)
		assert.Equal(t, want, int64(got), text)
	}
}

func TestBreakpointErrors(t *testing.T) {
	for text, want := range map[string]string{
		"const8 1; const8 0; rem_signed": "division by zero",
		"const16 0x5014; ref64":          "address 0x5018",
		"getv 1":                         "use a tracepoint",
		"reg 5; trace_quick 1":           "a breakpoint collects",
	} {
		_, err := agentexpr.Evaluate(axtest.Assemble(text+"; end"), machine(), nil)
		assert.ErrorContains(t, err, want)
	}
}

func TestFaultEndsOnlyItsAction(t *testing.T) {
	o := outcome(t, axtest.Define("",
		"reg 5; trace_quick 4; ref64; trace_quick 4; setv $n",
		"const16 0x5010; const8 9; trace",
		"const16 0x5008; const8 99; tracenz",
		"const16 0x5008; const8 2; tracenz",
		"const16 0x5010; const8 99; tracenz"))
	require.Equal(t, []frames.Memory{
		{Addr: 0x5000, Data: memory.Data[:4]},
		{Addr: 0x5008, Data: []byte("hello\x00")},
		{Addr: 0x5008, Data: []byte("he")},
		{Addr: 0x5010, Data: []byte("no end!!")},
	}, o.Frames[0].Memory)
	require.Equal(t, [4]uint64{frames.Hits: 1, frames.Faults: 3}, o.Counters[0])
	require.Zero(t, o.Global[0])
}

func TestFaultInConditionSkipsTheHit(t *testing.T) {
	o := outcome(t, axtest.Define("const8 0; ref8; log_not"))
	require.Empty(t, o.Frames)
	require.Equal(t, [4]uint64{frames.Faults: 1}, o.Counters[0])
}

func TestSampleNeedsItsGroup(t *testing.T) {
	o := outcome(t, axtest.Define("", "const8 1; setv $agg", "const8 7; setv $group_by", "const8 2; setv $agg",
		"const8 0; ref8; setv $group_by", "const8 4; setv $agg"))
	var sums [][2]int64
	for _, g := range o.Groups[0] {
		sums = append(sums, [2]int64{g.Key, g.Sum})
	}
	require.Equal(t, [][2]int64{{0, 1}, {7, 2}}, sums)
}

// TestUpdates checks that making sums atomic does not change what any update computes.
func TestUpdates(t *testing.T) {
	for text, want := range map[string]int64{
		"getv $n; const8 3; add":                                             13,
		"const8 3; getv $n; add; reg 4; sub":                                 20,
		"const8 3; getv $n; sub":                                             -7,
		"getv $n; getv $n; add":                                              20,
		"getv $n; const8 3; swap; sub":                                       -7,
		"getv $n; const8 3; swap; zero_ext 64; swap; sub":                    7,
		"getv $n; dup; add":                                                  20,
		"getv $n; tracev $n; const8 1; add":                                  11,
		"getv $n; const8 250; add; ext 8":                                    4,
		"getv $n; const8 1; add; const8 2; mul":                              22,
		"getv $n; const8 5; setv $n; add":                                    15,
		"getv $n; getv $n; const8 1; add; setv $n; add":                      21,
		"getv $n; reg 4; if_goto a; const8 1; goto b; a:; const8 2; b:; add": 12,
		"reg 4; if_goto a; getv $n; goto b; a:; const8 2; b:; const8 1; add": 3,
		"reg 4; if_goto a; const8 2; goto b; a:; getv $n; b:; const8 1; add": 11,
	} {
		o := outcome(t, axtest.Define("", "const8 10; setv $n", text+"; setv $n; setv $m"))
		assert.Equal(t, []uint64{uint64(want), uint64(want)}, o.Global, text)
	}
}

func TestEarlySetv(t *testing.T) {
	define := func(source, code string) agentexpr.Definition {
		d := axtest.Define("", code)
		d.Sources = []tracedef.Source{{Kind: "cmd", Text: source}}
		return d
	}
	for _, c := range []struct {
		source, code string
		want         int64
	}{
		{"teval $n = $rsi", "setv $n; reg 4", -7},
		{"teval $n = g", "const16 0x5000; setv $n; ref32; ext 32", -2},
		{"teval $m = $n = g", "const16 0x5000; setv $n; setv $m; ref32; ext 32", -2},
		{"collect $n = big", "const16 0x5000; setv $n; tracev $n; const8 8; trace", 0x1fffffffe},
		{"teval *($n = &g)", "const16 0x5000; setv $n; ref32; ext 32", 0x5000},
		{"teval ($n = a + 1) + $rsi", "const8 9; setv $n; reg 4; add", 9},
	} {
		assert.Equal(t, c.want, int64(outcome(t, define(c.source, c.code)).Global[0]), c.source)
	}
	_, err := agentexpr.Compile(define("teval *($n = p)", "const16 0x5000; setv $n; ref64; ref8"))
	require.ErrorContains(t, err, `add "+ 0"`)
}

func printf(format string, args ...string) (string, error) {
	slices.Reverse(args)
	code := axtest.Assemble(strings.Join(args, ";") + "; const8 0; const8 0; printf 0")
	code[len(code)-1] = byte(len(args))
	code = append(binary.BigEndian.AppendUint16(code, uint16(len(format)+1)), format+"\x00"...)
	var out strings.Builder
	_, err := agentexpr.Evaluate(append(code, axtest.Assemble("end")...), machine(), &out)
	return out.String(), err
}

func TestPrintf(t *testing.T) {
	for _, c := range [][]string{
		{`%d%% %u\t%lx\101\n`, "-7% 4294967289\tfffffffffffffff9A\n", "reg 4", "reg 4", "reg 4"},
		{"%05d|%-4d|%+.3d|%hhX", "-0007|1   |+002|F9", "reg 4", "const8 1", "const8 2", "reg 4"},
		{"%#x %#x %#o [%.0d]", "0 0x10 010 []", "const8 0", "const8 16", "const8 8", "const8 0"},
		{"%7s %.2s %s", "  hello no (null)", "const16 0x5008", "const16 0x5010", "const8 0"},
		{"%c %p %p", "x 0x5000 (nil)", "const8 120", "reg 5", "const8 0"},
	} {
		got, err := printf(c[0], c[2:]...)
		assert.NoError(t, err)
		assert.Equal(t, c[1], got)
	}
	for format, want := range map[string]string{"%f": "dprintf-style gdb", "%d %d": "does not match", "%s": "address 0x5018"} {
		_, err := printf(format, "const16 0x5010")
		assert.ErrorContains(t, err, want)
	}
}
