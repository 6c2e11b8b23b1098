package store

import "context"

type waitHookKey struct{}

// WithWaitHook returns a context under which a call runs hook before it waits for another
// participant, as a publish does for room in an inbox. The call has had no effect by then,
// and hook may cancel the context to give up.
func WithWaitHook(ctx context.Context, hook func()) context.Context {
	return context.WithValue(ctx, waitHookKey{}, hook)
}

// RunWaitHook runs the hook of [WithWaitHook], if ctx has one.
func RunWaitHook(ctx context.Context) {
	if hook, ok := ctx.Value(waitHookKey{}).(func()); ok {
		hook()
	}
}
