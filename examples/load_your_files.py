"""Load a folder of images by class, prepare new images alike, and read an untidy table."""

from pathlib import Path

from PIL import Image

from torchpc.data import make_shapes, read_inputs, read_table
from torchpc.training import ImageDataModule

# Stand-ins for your own files.
for number, (image, label) in enumerate(zip(*make_shapes(200), strict=True)):
    folder = Path("pictures", f"shape {label}")
    folder.mkdir(parents=True, exist_ok=True)
    Image.fromarray((255 * image[0]).byte().numpy()).save(folder / f"{number}.png")
Path("trials.csv").write_text("Session 2\n\nCondition;RT\neasy;0,41\nhard;0,78\n", "utf-16")

data = ImageDataModule("pictures", batch_size=32)
data.setup()
images, labels = next(iter(data.train_dataloader()))
print(f"classes {data.class_names}; a batch has shape {tuple(images.shape)}")

names, images = next(read_inputs("pictures/shape 4", data.preprocessing))
print(f"{len(names)} images to label, starting with {names[0]}")

table = read_table("trials.csv")
print(table.text("condition"), table.numbers("rt"), "from lines", table.lines)
