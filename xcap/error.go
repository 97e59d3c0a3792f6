package xcap

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap/internal/selector"
)

const errorNamespace = "urn:ietf:params:xml:ns:xcap-error"

// Condition names the element of an xcap-error document (RFC 4825 11).
type Condition string

// The conditions that a usage reports. The server finds the others itself.
const (
	SchemaValidationError Condition = "schema-validation-error"
	ConstraintFailure     Condition = "constraint-failure"
	UniquenessFailure     Condition = "uniqueness-failure"
	NoParent              Condition = "no-parent"
	CannotDelete          Condition = "cannot-delete"
)

// Error is a refusal. Its body is an xcap-error document if it has a Condition,
// and else its Reason as plain text.
type Error struct {
	Status    int
	Condition Condition
	Reason    string
	// Phrase is the wording that a standard fixes for the failure, if there is
	// one. The Reason then follows it in a comment.
	Phrase string
	// Field selects what is not unique, and Alternatives are values that would be.
	Field        string
	Alternatives []string
	// Header is added to the response.
	Header http.Header
	// Until, if set, is when a reader who is refused may be admitted without a write.
	Until time.Time

	ancestor string // of no-parent
}

// Refuse makes a refusal with an HTTP status.
func Refuse(status int, format string, args ...any) *Error {
	return &Error{Status: status, Reason: fmt.Sprintf(format, args...)}
}

// Conflict makes a 409 refusal.
func Conflict(condition Condition, format string, args ...any) *Error {
	return &Error{Status: http.StatusConflict, Condition: condition, Reason: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string {
	if e.Phrase != "" {
		return e.Phrase + ": " + e.Reason
	}
	return e.Reason
}

// Rule names the kind of refusal in a log: its condition, or else its status.
func (e *Error) Rule() string {
	return cmp.Or(string(e.Condition), strings.ReplaceAll(strings.ToLower(http.StatusText(e.Status)), " ", "-"))
}

// refusalOf converts any error to the refusal that the client receives.
func refusalOf(err error) *Error {
	if refusal, ok := errors.AsType[*Error](err); ok {
		return refusal
	}
	if failure, ok := errors.AsType[*selector.Failure](err); ok {
		if failure.Kind == selector.NoNode {
			return Refuse(http.StatusNotFound, "%s", failure.Reason)
		}
		return Conflict(Condition(failure.Kind), "%s", failure.Reason)
	}
	if syntax, ok := errors.AsType[*xmltree.Error](err); ok {
		if syntax.Encoding != "" {
			return Conflict(Condition(selector.NotUTF8), "%v", syntax)
		}
		return Conflict("not-well-formed", "%v", syntax)
	}
	if errors.Is(err, store.ErrUnavailable) {
		return &Error{
			Status: http.StatusServiceUnavailable, Reason: store.Outcome(err) + ": " + err.Error(),
			Header: http.Header{"Retry-After": {"1"}},
		}
	}
	return Refuse(http.StatusInternalServerError, "%v", err)
}

func (e *Error) body() (mediaType, body string) {
	if e.Condition == "" {
		return "text/plain; charset=utf-8", e.Error() + "\n"
	}
	doc, root := newDocument("xcap-error", errorNamespace)
	condition := root.CreateElement(string(e.Condition))
	if e.Phrase == "" {
		condition.CreateAttr("phrase", e.Reason)
	} else {
		condition.CreateAttr("phrase", e.Phrase)
		root.CreateComment(" " + commentText(e.Reason) + " ")
	}
	if e.ancestor != "" {
		condition.CreateElement("ancestor").SetText(e.ancestor)
	}
	if e.Condition == UniquenessFailure {
		exists := condition.CreateElement("exists")
		exists.CreateAttr("field", e.Field)
		for _, value := range e.Alternatives {
			exists.CreateElement("alt-value").SetText(value)
		}
	}
	return "application/xcap-error+xml", serialize(doc)
}
