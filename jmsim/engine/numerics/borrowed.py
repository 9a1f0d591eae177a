"""Records of arrays that kernels pass to each other by address.

Numba passes a named tuple field by field, and counts a reference to each of its arrays at every
mention. For a problem of forty arrays that is most of the code that must be compiled.

This leans on numba's internals, so it is reached only through the gate in `jit.py`.
"""

from typing import Any

from numba import typeof, types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed, lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, typeof_impl, unbox


def pass_by_address(record: type) -> None:
    typeof_impl.register(record)(lambda value, _: _Borrowed(value))


class _Borrowed(types.Type):
    def __init__(self, value: Any) -> None:
        self.fields = value._fields
        self.members = types.Tuple([typeof(member) for member in value])
        super().__init__(f"{type(value).__module__}.{type(value).__name__}{self.members}")


@register_model(_Borrowed)
class _Address(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Borrowed) -> None:
        super().__init__(manager, kind, manager[kind.members].get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Borrowed

    def generic_resolve(self, kind: _Borrowed, field: str) -> Any:  # type: ignore[override]
        return kind.members[kind.fields.index(field)] if field in kind.fields else None


@lower_getattr_generic(_Borrowed)
def _read_field(context: Any, builder: Any, kind: _Borrowed, address: Any, field: str) -> Any:
    place = kind.fields.index(field)
    value = builder.load(cgutils.gep_inbounds(builder, address, 0, place))
    return impl_ret_borrowed(context, builder, kind.members[place], value)


@unbox(_Borrowed)
def _from_python(kind: _Borrowed, record: Any, unboxing: Any) -> NativeValue:
    """The fields live on the stack of the call from Python, which lets go of them as it returns."""
    members = unboxing.unbox(kind.members, record)
    address = cgutils.alloca_once_value(unboxing.builder, members.value)

    def release() -> None:
        if members.cleanup:
            members.cleanup()
        if unboxing.context.enable_nrt:  # A leaf counts no references.
            unboxing.context.nrt.decref(unboxing.builder, kind.members, members.value)

    return NativeValue(address, is_error=members.is_error, cleanup=release)
