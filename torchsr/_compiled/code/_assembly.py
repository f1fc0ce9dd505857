"""A small builder for the text of a function in LLVM IR."""

# How many candidates a vector holds. LLVM splits it where the processor's are shorter.
WIDTH = 16


def vector(type: str, wide: bool = True) -> str:
    return f"<{WIDTH} x {type}>" if wide else type


class Assembly:
    """A function's body, line by line.

    Attributes:
        block: the name of the block that is being written.
        definitions: the declarations and definitions of the functions that it calls.
    """

    def __init__(self) -> None:
        self.block, self.lines, self.definitions = "entry", ["entry:"], set[str]()

    def function(self, header: str) -> str:
        return "\n".join([self.definition(header), *sorted(self.definitions)])

    def definition(self, header: str) -> str:
        return "\n".join([f"define {header} {{", *self.lines, "}"])

    def line(self, text: str) -> None:
        self.lines.append(text)

    def let(self, text: str) -> str:
        """Emit an instruction, and return the name of its result."""
        name = f"%v{len(self.lines)}"
        self.line(f"{name} = {text}")
        return name

    def begin(self, block: str) -> None:
        self.line(f"{block}:")
        self.block = block

    def branch(self, condition: str, taken: str, otherwise: str) -> None:
        self.line(f"br i1 {condition}, label %{taken}, label %{otherwise}")

    def call(self, result: str, name: str, *arguments: str) -> str:
        """Call a function of LLVM's or of the C library. `arguments` come with their types."""
        types = ", ".join(argument.rsplit(" ", 1)[0] for argument in arguments)
        self.definitions.add(f"declare {result} @{name}({types})")
        text = f"call {result} @{name}({', '.join(arguments)})"
        if result != "void":
            return self.let(text)
        self.line(text)
        return ""

    def splat(self, name: str, type: str) -> str:
        """Broadcast a scalar to all lanes."""
        one = self.let(f"insertelement {vector(type)} poison, {type} {name}, i32 0")
        pair = f"{vector(type)} {one}, {vector(type)} poison"
        return self.let(f"shufflevector {pair}, {vector('i32')} zeroinitializer")
