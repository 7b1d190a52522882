package agentexpr

import (
	"regexp"
	"strings"

	"github.com/tpserver/tpserver/internal/tracedef"
)

// assignments is what the source text says of the assignments to one variable.
type assignments struct {
	// nested says that one is in parentheses or brackets.
	nested bool
	// doubtful says that the value of one may be a place in memory or a register.
	doubtful bool
}

var (
	assignment = regexp.MustCompile(`\$(\w+)\s*([-+*/%&|^]|<<|>>)?==?`)
	// computed matches a number, an address, and an operator between two operands.
	computed = regexp.MustCompile(`^\s*[\d&]|[\w\]]\s*[-+*/%&|^<>?]`)
	group    = regexp.MustCompile(`\([^()]*\)|\[[^\[\]]*\]`)
)

func findAssignments(sources []tracedef.Source, name string) (found assignments) {
	for _, source := range sources {
		text := source.Text
		for _, m := range assignment.FindAllStringSubmatchIndex(text, -1) {
			if text[m[2]:m[3]] != name || strings.HasSuffix(text[:m[1]], "==") {
				continue
			}
			before, compound := text[:m[0]], m[4] >= 0
			found.nested = found.nested || strings.ContainsAny(withoutGroups(before), "([")
			found.doubtful = found.doubtful || !compound && !isComputed(text[m[1]:])
		}
	}
	return found
}

// isComputed reports whether the expression at the start of text is certainly no place.
func isComputed(text string) bool {
	text = withoutGroups(strings.ReplaceAll(text, "->", "."))
	if end := strings.IndexAny(text, ",)]"); end >= 0 {
		text = text[:end]
	}
	// A cast looks like an operand by now, so "(long)*p" passes for a product. It is no place either.
	return computed.MatchString(text)
}

// withoutGroups replaces all that is in balanced parentheses or brackets with a name.
func withoutGroups(text string) string {
	for group.MatchString(text) {
		text = group.ReplaceAllString(text, "_")
	}
	return text
}
