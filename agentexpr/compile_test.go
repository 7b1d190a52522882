package agentexpr_test

import (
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

func compile(t testing.TB, d agentexpr.Definition) *agentexpr.Program {
	d.PC = 0x401000
	p, err := agentexpr.Compile(d)
	require.NoError(t, err)
	return p
}

func TestRefusals(t *testing.T) {
	var crowd string
	for n := range ir.MaxLive + 1 {
		crowd += "reg 5; " + strings.Repeat("ref64; ", n+1)
	}
	for action, want := range map[string]string{
		"const8 1; add":                         "add finds too little",
		"pick 0":                                "pick finds too little",
		"again:; goto again":                    "loops",
		"const8 1; if_goto 6; const16 1":        "leads to no instruction",
		"goto 100":                              "leads to no instruction",
		"reg 0; if_goto x; const8 1; x:":        "paths meet",
		"reg 999":                               "no register 999",
		"reg 40":                                "cannot compute with $xmm0",
		"reg 0; ref_double":                     "floating point",
		"reg 0; ext 0":                          "from 0 bits",
		"reg 0; reg 1; trace":                   "must be a constant",
		"reg 0; const64 -1; trace":              "more than 16 MiB",
		"getv 99":                               "declare it with tvariable",
		"getv $agg":                             "monitor agg",
		"getv $enable":                          "tracepoint's number",
		"getv $stop_after":                      "number of frames",
		"getv $bt":                              "only be collected",
		"const8 1; setv $clock":                 "read-only",
		"getv $marker_arg0":                     "only at a marker",
		"setv $n":                               `add "+ 0"`,
		"reg 5; setv $n; const8 4; trace":       `add "+ 0"`,
		strings.Repeat("reg 0; ", 129):          "more than 128 values",
		strings.Repeat("const64 0; pop; ", 7e3): "the limit is 65536",
		crowd + strings.Repeat("add; ", ir.MaxLive) + "setv $n": "too many values at once",
	} {
		_, err := agentexpr.Compile(axtest.Define("", action))
		assert.ErrorContains(t, err, want, "%.60s", action)
	}
	for code, want := range map[string]string{
		"\x22\x01":             "no end",
		"\x25\x01":             "cut short",
		"\x80\x27":             "unknown opcode 0x80",
		"\x27":                 "end finds too little",
		"\x22\x01\x0d\x08\x27": "it collects",
	} {
		_, err := agentexpr.Compile(agentexpr.Definition{Condition: []byte(code)})
		assert.ErrorContains(t, err, want)
		assert.ErrorContains(t, err, "in the condition")
	}
}

func TestOptimisedCode(t *testing.T) {
	for name, c := range map[string]struct {
		agentexpr.Definition
		want string
	}{
		"constant condition": {axtest.Define("const8 2; const8 3; mul; const8 7; equal", "reg 5; trace_quick 8"), ""},
		"conjunction": {
			axtest.Define("reg 5; const8 1; equal; if_goto a; goto no; a:; reg 4; const8 2; less_signed; if_goto yes; " +
				"no:; const8 0; goto out; yes:; const8 1; out:"),
			"branch rdi != 1 -> L1; branch rsi >= 2 -> L1; guard -> L1; admit -> L1; commit; L1:",
		},
		"traced load": {
			axtest.Define("", "reg 5; const8 8; add; const8 4; add; trace_quick 4; ref32; zero_ext 32; const8 8; mul; setv $n"),
			"guard -> L1; admit -> L1; v1 = load [rdi+12], 4 -> L2; putvalue #0, v1, [rdi+12]; v2 = shl v1, 3; " +
				"setvar $0.0, v2; jump -> L3; L2:; countfault; L3:; commit; L1:",
		},
		"counter": {
			axtest.Define("", "reg 5; getv $n; add; reg 4; sub; setv $n"),
			"guard -> L1; admit -> L1; v1 = sub rdi, rsi; addvar $0.0, v1; commit; L1:",
		},
		"counter with an unsigned operand": {
			axtest.Define("", "getv $n; reg 5; swap; zero_ext 64; swap; add; zero_ext 64; setv $n"),
			"guard -> L1; admit -> L1; addvar $0.0, rdi; commit; L1:",
		},
		"no counter": {
			axtest.Define("", "reg 5; getv $n; sub; setv $n"),
			"guard -> L1; admit -> L1; v1 = getvar $0.0; v2 = sub rdi, v1; setvar $0.0, v2; commit; L1:",
		},
	} {
		text := strings.NewReplacer("\t", "", "\n", "; ").Replace(strings.TrimSpace(ir.Text(compile(t, c.Definition).Code)))
		assert.Equal(t, c.want, text, name)
	}
}

func TestShapes(t *testing.T) {
	word := compile(t, axtest.Define("", "const32 0x5000; const8 8; trace"))
	require.Equal(t, frames.FrameHeader+16, word.Shape.Size, "a fixed address takes no room")
	require.False(t, word.Optional)

	counter := compile(t, axtest.Define("", "const8 1; setv $n"))
	require.Equal(t, frames.FrameHeader, counter.Shape.Size)
	require.True(t, counter.Optional)

	require.Zero(t, compile(t, axtest.Define("", "const8 1; setv $agg")).Shape.Size)

	d := agentexpr.Definition{Actions: []tracedef.Action{axtest.Registers(amd64.XMM0)}}
	require.Equal(t, amd64.General|amd64.Legacy, compile(t, d).Shape.Registers)
	d.Lacks = amd64.Legacy
	require.Equal(t, amd64.General, compile(t, d).Shape.Registers)
}

// FuzzCompile checks that whatever the verifier lets through can be optimised and interpreted.
func FuzzCompile(f *testing.F) {
	g := axtest.NewGenerator(1, axtest.Options{Memory: memory, Stack: true})
	for range 60 {
		d := g.Definition()
		for _, action := range d.Actions {
			f.Add(d.Condition, action.Code)
		}
	}
	f.Add([]byte{}, []byte("\x22\x01\x22\x00\x22\x00\x34\x01\x00\x04%5d\x00\x27"))
	template := g.Definition()
	f.Fuzz(func(t *testing.T, condition, action []byte) {
		if agentexpr.Check(action) == nil {
			_, _ = agentexpr.Evaluate(action, machine(), &strings.Builder{}) // it may fault
		}
		d := template
		d.PC, d.Condition, d.Actions = 0x401000, condition, []tracedef.Action{{Kind: tracedef.Expression, Code: action}}
		p, err := agentexpr.Compile(d)
		if err != nil {
			return
		}
		_, err = agentexpr.Uses(d)
		require.NoError(t, err)
		requireWellFormed(t, p)
		if p.Shape.Size < 4096 {
			interpret(t, p, machine())
		}
	})
}

// requireWellFormed checks what code generators rely on.
func requireWellFormed(t *testing.T, p *agentexpr.Program) {
	// assigned has the values that every path so far has assigned, or is nil where no path leads.
	assigned, waiting := map[uint64]bool{}, map[ir.Label]map[uint64]bool{}
	meet := func(a, b map[uint64]bool) map[uint64]bool {
		if a == nil {
			a, b = b, a
		}
		both := map[uint64]bool{}
		for value := range a {
			if b == nil || b[value] {
				both[value] = true
			}
		}
		return both
	}
	for _, in := range p.Code {
		if in.Op == ir.Mark {
			assigned = meet(assigned, waiting[in.Label])
			delete(waiting, in.Label)
			continue
		}
		for _, o := range []ir.Operand{in.A, in.B} {
			if assigned == nil || o.Kind == ir.Temp && !assigned[o.N] {
				t.Fatalf("%v is unreachable, or uses a value that may be unassigned:\n%s", in, ir.Text(p.Code))
			}
		}
		if in.Label != 0 {
			waiting[in.Label] = meet(assigned, waiting[in.Label])
		}
		if assigned[uint64(in.Dst)] = true; in.Op == ir.Jump {
			assigned = nil
		}
	}
	require.Empty(t, waiting, "jumps that do not go forward")
	require.LessOrEqual(t, ir.Pressure(p.Code, p.Values), ir.MaxLive)
}
