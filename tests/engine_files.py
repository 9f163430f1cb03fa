"""Weight files of the style networks, laid out as their authors' are."""

import numpy as np

from tests.support import save_with_pytorch, state_dict


def write_engine_files(folder):
    """Gives the `translation.*` settings that name them."""
    rng = np.random.RandomState(0)
    contents = {
        "adain_vgg": state_dict("adain_vgg", "adain_vgg/"),
        "adain_decoder": state_dict("adain_decoder", "adain_decoder/"),
        "style_network": {
            "state_dict_ghiasi": state_dict("style_transformer", "style_transformer/"),
            "state_dict_stylepredictor": {"fc.weight": np.ones((2, 2), "f4")},
        },
        "style_embeddings": {
            "pbn_embedding_mean": rng.randn(100),
            "pbn_embedding_covariance": np.eye(100),
            "imagenet_embedding_mean": rng.randn(100),
        },
    }
    return {
        key: str(save_with_pytorch(content, folder / f"{key}.pth", _use_new_zipfile_serialization=False))
        for key, content in contents.items()
    }
